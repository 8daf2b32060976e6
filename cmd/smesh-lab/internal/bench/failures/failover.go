package failures

import (
	"errors"
	"fmt"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

// oneIsland joins the two islands by a link so slow that each router prefers its
// own gateway on any machine.
func oneIsland() scenario.Scenario {
	s := bench.RouterIslands()
	s.Links = append(s.Links, scenario.Link{Between: [2]string{"a", "b"}, RateMbit: 20})
	return s
}

// failover silences a node that carries a call, as a loss of power would.
func failover(r *bench.Run) error {
	cases := []struct {
		name     string
		scenario scenario.Scenario
		victim   func(*lab.Lab) (*lab.Node, error)
		targetMS float64
	}{
		{"relay", bench.Diamond(), relayInUse, 150},
		{"gateway that is not the owner", oneIsland(), gatewayPassedThrough, 300},
		{"serving router, steered", bench.TwoRouters(config.Steered), routerOfTwo, 300},
		{"serving router, beacon", bench.TwoRouters(config.Beacon), routerOfTwo, 300},
	}
	ledgers := bench.NewLedgers(len(cases))
	if err := r.InSeries(len(cases), func(i int) error {
		return bench.During(cases[i].name, bench.Meshes{Count: bench.Size(r, 10, 1), Scenario: cases[i].scenario, Apart: time.Second}.Each(r, func(l *lab.Lab) error {
			t := bench.Talk{Lab: l}
			if err := t.Open(l.Clients[0], meter.CallOptions{Interval: bench.FineInterval}); err != nil {
				return err
			}
			defer t.HangUp()
			victim, err := cases[i].victim(l)
			if err != nil {
				return err
			}
			return t.Disturb(ledgers[i], func() error { victim.Silence(true); return nil })
		}))
	}); err != nil {
		return err
	}

	table := report.Table{Header: []string{"goes silent", "outage, ms"}}
	var series []report.Series
	for i, c := range cases {
		outages := ledgers[i].Get(bench.OutageMS)
		table.Add(c.name, outages)
		series = append(series, outages.Series(c.name, report.Dots))
		r.Target(outages.Median() <= c.targetMS, fmt.Sprintf("silent %s: at most %v ms", c.name, c.targetMS), "%s ms", bench.Figure(outages.Median()))
	}
	r.Add(report.Section{Title: "A node goes silent during a call", Table: table, Plots: bench.DotPlot("Outage", "ms", series...)})
	return nil
}

// relayInUse goes by the interfaces' counters, so that it suits any routing protocol.
func relayInUse(l *lab.Lab) (*lab.Node, error) {
	if err := bench.Pause(l, bench.WarmUp); err != nil {
		return nil, err
	}
	// The lead of relay-1, in bytes that both relays have sent so far.
	lead := func() (bytes int64, err error) {
		for name, sign := range map[string]int64{"relay-1": 1, "relay-2": -1} {
			for _, iface := range []string{"link0", "link1"} {
				link, err := l.Node(name).Netlink.LinkByName(iface)
				if err != nil {
					return 0, err
				}
				bytes += sign * int64(link.Attrs().Statistics.TxBytes)
			}
		}
		return bytes, nil
	}
	before, err := lead()
	slept := l.Sleep(300 * time.Millisecond)
	after, errAfter := lead()
	if after < before {
		return l.Node("relay-2"), errors.Join(err, slept, errAfter)
	}
	return l.Node("relay-1"), errors.Join(err, slept, errAfter)
}

// gatewayPassedThrough takes the phone to the gateway that does not own its flows.
func gatewayPassedThrough(l *lab.Lab) (*lab.Node, error) {
	phone, gateway := l.Clients[0], l.Node("gw-b")
	phone.Roam(l.Node("b"), lab.Roam{})
	return gateway, errors.Join(phone.AwaitGateway(bench.Patience, gateway), bench.Pause(l, bench.WarmUp))
}

// routerOfTwo brings the phone in range of both routers, and returns the one that serves it.
func routerOfTwo(l *lab.Lab) (*lab.Node, error) {
	phone := l.Clients[0]
	phone.SetLoss(l.Node("b"), 0)
	if err := bench.Pause(l, bench.WarmUp); err != nil {
		return nil, err
	}
	// Between two beacons, one router's leaving can reach the gateway before the other's joining.
	var router *lab.Node
	err := l.Await(bench.Patience, func() error {
		seen, err := phone.SeenBy(l.Node("gw"))
		if err != nil || seen.Router == "" {
			return errors.Join(errors.New("no router serves the phone"), err)
		}
		router = l.Node(seen.Router)
		return nil
	})
	return router, err
}
