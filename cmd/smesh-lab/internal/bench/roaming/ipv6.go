package roaming

import (
	"errors"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

// moves6 takes a call of each family through the same moves.
func moves6(r *bench.Run) error {
	names := []string{"one gateway", "across gateways"}
	scenarios := []scenario.Scenario{bench.WithIPv6(bench.TwoRouters(config.Associated)), bench.WithIPv6(bench.RouterIslands())}
	ipv4, ipv6 := bench.NewLedgers(len(names)), bench.NewLedgers(len(names))
	start := func(l *lab.Lab) error { return errors.Join(l.Start(), bench.AwaitIPv6(l)) }
	if err := r.Abreast(scenarios, start, func(i int, l *lab.Lab) error {
		t, options := bench.Talk{Lab: l}, meter.CallOptions{Interval: 2 * time.Millisecond}
		defer t.HangUp()
		err := t.Open(l.Clients[0], options)
		t.Family = addr.IPv6
		err = errors.Join(err, t.Open(l.Clients[0], options))
		for range bench.Size(r, 20, 1) {
			if err == nil {
				err = errors.Join(bench.Pause(l, bench.Size(r, 1500*time.Millisecond, 0)), t.Move(ipv4[i], ipv6[i]))
			}
		}
		return bench.During(names[i], err)
	}); err != nil {
		return err
	}
	table := report.Table{Header: []string{"case", "moves", "IPv6, ms", "IPv4, ms", "ratio"}}
	for i, name := range names {
		four, six := ipv4[i].Get(bench.MoveMS), ipv6[i].Get(bench.MoveMS)
		ratio := six.Over(four)
		table.Add(name, len(six), six, four, ratio)
		r.Target(ratio.Median() <= 1.1, "move, "+name+": IPv6's outage within 10% of IPv4's", "%v", ratio)
	}
	r.Add(report.Section{Title: "Outage of an associated move in the worse direction, less its gap of 50 ms and the usual delay", Table: table})
	return nil
}
