package rates

import (
	"fmt"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
)

var directions = []struct {
	name string
	meter.Direction
}{{"up", meter.Up}, {"down", meter.Down}}

// Many short turns make a median that other work on the machine hardly moves.
const shortTurn = 50 * time.Millisecond

// The contenders on a line, in the order of their labs and samples.
const (
	ours = iota
	plain
	longWay
	bareTunnel
)

// onLines builds the same line for each contender.
func onLines(r *bench.Run, offloads bool, use func([]*lab.Lab) error) error {
	s := bench.Line()
	s.NoOffloads = !offloads
	// The lab's air would copy to a second radio what is sent to the virtual MAC, and nothing of the baselines'.
	s.Nodes[0].Relay = true
	slow := s
	slow.Settings = scenario.Settings{"mesh.fast_path": "never"}
	return besidePlain(r, s, routeChain, func(mesh, routed *lab.Lab) error {
		return r.Start(slow, func(slowMesh *lab.Lab) error {
			return plainLab(r, s, routeTunnel, func(tunnel *lab.Lab) error {
				return use([]*lab.Lab{ours: mesh, plain: routed, longWay: slowMesh, bareTunnel: tunnel})
			})
		})
	})
}

func compareContenders(r *bench.Run, title, text, baseline string, rounds int) *comparison {
	c := compare(r, title, text, baseline, bench.Size(r, rounds, 1))
	c.section.Table.Header = append(c.section.Table.Header, "Without the fast path", "A bare tunnel")
	return c
}

// inEach makes a contender of each lab, or of each stream.
func inEach[T any](all []T, measure func(T) (float64, error)) (contenders []func() (float64, error)) {
	for _, one := range all {
		contenders = append(contenders, func() (float64, error) { return measure(one) })
	}
	return contenders
}

func forwarding(r *bench.Run) error {
	c := compareContenders(r, "Forwarding", "From a client over two backbone hops to the Internet.", "plain routing", 75)
	if err := onLines(r, true, func(labs []*lab.Lab) error { return compareTCP(c, "on", labs) }); err != nil {
		return err
	}
	return onLines(r, false, func(labs []*lab.Lab) error {
		if err := compareTCP(c, "off", labs); err != nil {
			return err
		}
		c.rounds = (c.rounds + 1) / 2 // datagrams vary less
		for _, d := range directions {
			small := inEach(labs, func(l *lab.Lab) (float64, error) { return bench.Kpps(l, l.Clients[0], d.Direction, shortTurn) })
			if err := c.row("64-byte frames "+d.name+", offloads off, thousands/s", 0.80, small...); err != nil {
				return err
			}
		}
		r.Add(c.section)
		return daemonCPU(r, labs[ours])
	})
}

func compareTCP(c *comparison, offloads string, labs []*lab.Lab) (err error) {
	const ofPlain, ofTunnel = 0.90, 0.97
	streams := make([]bench.Stream, len(labs))
	for i, l := range labs {
		if streams[i], err = bench.OpenStream(l, l.Clients[0]); err != nil {
			return err
		}
	}
	for _, d := range directions {
		load := fmt.Sprintf("TCP %s, offloads %s, Mbit/s", d.name, offloads)
		samples, err := c.measure(load, inEach(streams, func(s bench.Stream) (float64, error) { return s.Mbit(d.Direction, shortTurn) })...)
		if err != nil {
			return err
		}
		toPlain, toTunnel := samples[ours].Over(samples[plain]).Median(), samples[ours].Over(samples[bareTunnel]).Median()
		c.run.Target(toPlain >= ofPlain || toTunnel >= ofTunnel,
			fmt.Sprintf("%s: at least %.2f of plain routing, or %.2f of a bare tunnel", load, ofPlain, ofTunnel), "%.2f and %.2f", toPlain, toTunnel)
	}
	return nil
}

// daemonCPU compares full speed with one call rather than with silence, since
// any traffic at all makes the daemons probe its links.
func daemonCPU(r *bench.Run, l *lab.Lab) error {
	s, err := bench.OpenStream(l, l.Clients[0])
	if err != nil {
		return err
	}
	window := bench.Size(r, 4*time.Second, 200*time.Millisecond)
	loads := []struct {
		name string
		run  func() error
	}{
		{"64-byte frames at full speed", func() error { _, err := bench.Kpps(l, l.Clients[0], meter.Up, window); return err }},
		{"TCP at full speed", func() error { _, err := s.Mbit(meter.Down, window); return err }},
		{"one call", func() error {
			call, err := l.Clients[0].Call(l.Far, meter.CallOptions{})
			if err != nil {
				return err
			}
			defer call.Stop()
			return l.Sleep(window)
		}},
	}
	table := report.Table{Header: []string{"Load", "Gateway", "Relay", "Router"}}
	var means bench.Sample
	for _, load := range loads {
		used, err := bench.CpuPercent(l.Nodes, load.run)
		if err != nil {
			return err
		}
		table.Add(load.name, bench.Figure(used[0]), bench.Figure(used[1]), bench.Figure(used[2]))
		means = append(means, used.Mean())
	}
	r.Add(report.Section{Title: "The daemons' processor time, in percent of a core", Table: table})
	full, call := means[:2].Max(), means[2]
	r.Target(full <= 1.25*call, "daemon CPU does not grow with traffic", "%.2f%% of a core at full speed, %.2f%% with one call", full, call)
	return nil
}
