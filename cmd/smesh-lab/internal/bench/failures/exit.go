package failures

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// A siteLoss takes away the site that a client uses.
type siteLoss struct {
	name, site string
	act        func(*lab.Node)
}

func cutLine(n *lab.Node)  { n.Uplink.SetDark(true) }
func cutPower(n *lab.Node) { n.Silence(true) }

var siteLosses = []siteLoss{
	{"the DSL line is cut", "dsl", cutLine},
	{"the DSL site loses power", "dsl", cutPower},
	{"the LTE line is cut", "lte", cutLine},
	{"the LTE site loses power", "lte", cutPower},
}

// underAnExit times what the loss of the line in use costs a call.
func underAnExit(r *bench.Run) error {
	table, ledgers := report.Table{Header: []string{"event", "outage, ms"}}, bench.NewLedgers(len(siteLosses))
	err := r.InSeries(len(siteLosses), func(i int) error {
		loss, s := siteLosses[i], scenario.TwoSites()
		if loss.site == "lte" {
			s.Links = scenario.ChainOf(s.Links[0].Profile, "lte", "router", "relay", "dsl")
		}
		set := bench.Meshes{Count: bench.Size(r, 3, 1), Scenario: s, Apart: 700 * time.Millisecond}
		return bench.During(loss.name, set.Each(r, func(l *lab.Lab) error { return loss.try(l, ledgers[i]) }))
	})
	if err != nil {
		return err
	}
	var series []report.Series
	var worst float64
	for i, loss := range siteLosses {
		outage := ledgers[i].Get(bench.OutageMS)
		table.Add(loss.name, outage)
		series, worst = append(series, outage.Series(loss.name, report.Dots)), max(worst, slices.Max(outage))
	}
	r.Add(report.Section{Title: "A site is lost under an exit, on the profiles dsl, lte and wifi", Table: table, Plots: bench.DotPlot("Outage", "ms", series...)})
	r.Target(worst <= 500, "under an exit: a call is out for at most 500 ms", "%s ms", bench.Figure(worst))
	return nil
}

func (loss siteLoss) try(l *lab.Lab, g *bench.Ledger) error {
	t := bench.Talk{Lab: l}
	defer t.HangUp()
	for node, line := range map[string]string{"dsl": "dsl", "lte": "lte", "router": loss.site} {
		if err := l.Await(bench.Patience, func() error {
			status, err := l.Node(node).Status()
			if err == nil && status.Line != line {
				err = fmt.Errorf("%s is on the line of %q, not of %s", node, status.Line, line)
			}
			return err
		}); err != nil {
			return err
		}
	}
	if err := errors.Join(t.Open(l.Clients[0], meter.CallOptions{}), bench.Pause(l, 2*bench.WarmUp)); err != nil {
		return err
	}
	return t.Disturb(g, func() error { loss.act(l.Node(loss.site)); return nil })
}
