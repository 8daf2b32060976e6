package roaming

import (
	"errors"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

// associatedMoves times what a move costs beyond its link-layer gap.
func associatedMoves(r *bench.Run) error {
	cases := []struct {
		name      string
		scenario  scenario.Scenario
		direction meter.Direction
	}{
		{"one gateway", bench.TwoRouters(config.Associated), meter.Duplex},
		{"one gateway, only receiving", bench.TwoRouters(config.Associated), meter.Down},
		{"across gateways", bench.RouterIslands(), meter.Duplex},
		{"across gateways, only receiving", bench.RouterIslands(), meter.Down},
	}
	ledgers := bench.NewLedgers(len(cases))
	scenarios := make([]scenario.Scenario, len(cases))
	for i, c := range cases {
		scenarios[i] = c.scenario
	}
	if err := r.Abreast(scenarios, (*lab.Lab).Start, func(i int, l *lab.Lab) error {
		t := bench.Talk{Lab: l}
		err := t.Open(l.Clients[0], meter.CallOptions{Direction: cases[i].direction, Interval: 2 * time.Millisecond})
		defer t.HangUp()
		for range bench.Size(r, 20, 1) {
			if err == nil { // a gateway forgets a client two seconds after it has left
				err = errors.Join(bench.Pause(l, bench.Size(r, 1500*time.Millisecond, 0)), t.Move(ledgers[i]))
			}
		}
		return bench.During(cases[i].name, err)
	}); err != nil {
		return err
	}

	table := report.Table{Header: []string{"case", "moves", "up, ms", "down, ms", "the call's round trip, ms"}}
	var series []report.Series
	for i, c := range cases {
		worse, up := ledgers[i].Get(bench.MoveMS), "-"
		roundTrip := ledgers[i].Get("round trip").Median()
		if c.direction == meter.Duplex {
			up = ledgers[i].Get("up").String()
		}
		table.Add(c.name, len(worse), up, ledgers[i].Get("down"), bench.Figure(roundTrip))
		series = append(series, worse.Series(c.name, report.Dots))
		// The news must reach the gateway before a packet can come the new way.
		r.Target(worse.Median() <= roundTrip+20 && worse.Max() <= roundTrip+60, "move, "+c.name+": a round trip plus 20 ms, 60 at worst",
			"%v ms, with a round trip of %s", worse, bench.Figure(roundTrip))
	}
	r.Add(report.Section{Title: "Outage of an associated move, less its gap of 50 ms and the usual delay", Table: table, Plots: bench.DotPlot("The worse direction", "ms", series...)})
	return nil
}
