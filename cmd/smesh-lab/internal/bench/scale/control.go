package scale

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

// crowd is a mesh with four clients near each router, as in section 7.2.9 of the SMesh paper.
type crowd struct {
	*lab.Lab
	random *rand.Rand
	places []scenario.Point
}

// phase is something that the clients do for a while.
type phase struct {
	name     string
	duration time.Duration
	// targetKbit, if any, is under half of what the paper measured at one node: 82 still, and 127 moving.
	targetKbit float64
	begin      func(*crowd, time.Duration) (end func(), err error)
}

// nodeTraffic is one node's kbit/s of each kind.
type nodeTraffic [trafficKinds]float64

func (t nodeTraffic) total() float64 { return bench.Sample(t[:]).Mean() * float64(len(t)) }

func controlTraffic(r *bench.Run) error {
	modes := []config.Mode{config.Associated, config.Steered}
	phases := []phase{
		{"still", bench.Size(r, 30*time.Second, time.Second), 40, func(*crowd, time.Duration) (func(), error) { return func() {}, nil }},
		{"a quarter in calls", bench.Size(r, 15*time.Second, time.Second), 0, (*crowd).call},
		{"moving once a minute", bench.Size(r, time.Minute, time.Second), 40, (*crowd).move},
	}
	results, err := bench.SideBySide(modes, func(mode config.Mode) ([][]nodeTraffic, error) { return watchCrowd(r, mode, phases) })
	if err != nil {
		return err
	}
	table := report.Table{Header: slices.Concat([]string{"Mode", "Clients", "Median node", "Busiest router", "Busiest node"}, trafficNames[:])}
	plot := report.Plot{Title: "Each node, from the quietest to the busiest", X: report.Axis{Label: "node"}, Y: report.Axis{Label: "kbit/s"}}
	for i, mode := range modes {
		for j, p := range phases {
			var totals, routers bench.Sample
			for _, node := range results[i][j] {
				if totals = append(totals, node.total()); node[uplinkTraffic] == 0 {
					routers = append(routers, node.total())
				}
			}
			row := []any{mode, p.name, bench.Figure(totals.Median()), bench.Figure(routers.Max()), bench.Figure(totals.Max())}
			for _, kbit := range results[i][j][slices.Index(totals, totals.Max())] {
				row = append(row, bench.Figure(kbit))
			}
			table.Add(row...)
			slices.Sort(totals)
			plot.Series = append(plot.Series, totals.Series(fmt.Sprint(mode, ", ", p.name), report.Line))
			if p.targetKbit > 0 {
				r.Target(totals.Max() <= p.targetKbit, fmt.Sprintf("%s, %s: at most %v kbit/s", mode, p.name, p.targetKbit),
					"%.1f at the busiest node, %.1f at the busiest router, %.1f at the median", totals.Max(), routers.Max(), totals.Median())
			}
		}
	}
	r.Add(report.Section{
		Title: "Control traffic, in kbit/s", Table: table, Plots: []report.Plot{plot},
		Text: "All that a node sends and receives on all its interfaces but the calls, with IP headers. The kinds are those of the busiest node.",
	})
	return nil
}

// watchCrowd returns each node's traffic in each phase.
func watchCrowd(r *bench.Run, mode config.Mode, phases []phase) (traffic [][]nodeTraffic, err error) {
	c := &crowd{random: rand.New(rand.NewPCG(1, 0))}
	s := bench.Size(r, grid(6, 3, 0, 9, 17), grid(3, 1, 0))
	s.Mode, s.NoOffloads = mode, true // so that the taps see single packets
	for i := range 4 * len(s.Nodes) {
		c.places = append(c.places, c.near(s.Nodes[i%len(s.Nodes)].At))
		s.Clients = append(s.Clients, scenario.Client{Name: fmt.Sprint("c", i), At: c.places[i]})
	}
	err = r.Start(s, func(l *lab.Lab) error {
		c.Lab = l
		taps := make([]*tap, len(l.Nodes))
		for i, n := range l.Nodes {
			if taps[i], err = startTap(l, n); err != nil {
				return err
			}
		}
		if err := c.awaitCalm(taps); err != nil {
			return err
		}
		// A link's cost settles once its loss rests on a minute of hellos.
		pause := bench.Size(r, time.Minute, 0)
		for _, p := range phases {
			if err := l.Sleep(pause); err != nil {
				return err
			}
			pause = bench.Size(r, 7*time.Second, 0) // for the phase before to die down
			rates, err := c.watch(taps, p)
			if err != nil {
				return err
			}
			traffic = append(traffic, rates)
		}
		return nil
	})
	return traffic, err
}

// awaitCalm waits until the links' rates and widths have been measured, which a mesh does as it starts.
func (c *crowd) awaitCalm(taps []*tap) error {
	const calm = 1500 * time.Millisecond
	last := time.Now()
	return c.Await(bench.Patience, func() error {
		for _, t := range taps {
			if t.large.Swap(0) > 0 {
				last = time.Now()
			}
		}
		if time.Since(last) < calm {
			return errors.New("the links are still being measured")
		}
		return nil
	})
}

func (c *crowd) watch(taps []*tap, p phase) ([]nodeTraffic, error) {
	end, err := p.begin(c, p.duration)
	if err != nil {
		return nil, err
	}
	defer end()
	for _, t := range taps {
		_, _ = t.take() // what came before does not count
	}
	began := time.Now()
	if err := c.Sleep(p.duration); err != nil {
		return nil, err
	}
	rates := make([]nodeTraffic, len(taps))
	for i, t := range taps {
		bytes, err := t.take()
		if err != nil {
			return nil, err
		}
		for kind := range bytes {
			rates[i][kind] = float64(bytes[kind]) * 8 / 1000 / time.Since(began).Seconds()
		}
	}
	return rates, nil
}

// near returns a random place that is nearer to a router than to any other.
func (c *crowd) near(router scenario.Point) scenario.Point {
	sin, cos := math.Sincos(2 * math.Pi * c.random.Float64())
	distance := 0.45 * gridSpacing * math.Sqrt(c.random.Float64())
	return scenario.Point{router[0] + distance*cos, router[1] + distance*sin}
}

// call starts a call from one client of each router.
func (c *crowd) call(time.Duration) (end func(), err error) {
	calls := make([]*meter.Call, len(c.Nodes))
	for i := range calls {
		if calls[i], err = c.Clients[i].Call(c.Far, meter.CallOptions{Port: uint16(callPort + i)}); err != nil {
			return nil, err
		}
	}
	return func() {
		var stopping sync.WaitGroup
		for _, call := range calls {
			stopping.Go(func() { call.Stop() })
		}
		stopping.Wait()
	}, nil
}

// move has the clients walk to a next router one after another, all of them in a minute.
func (c *crowd) move(duration time.Duration) (end func(), err error) {
	const steps = 36
	var walking sync.WaitGroup
	for turn, i := range c.random.Perm(len(c.Clients)) {
		start := time.Minute * time.Duration(turn) / time.Duration(len(c.Clients))
		if start >= duration {
			break
		}
		here := c.Nearest(c.places[i]).Spec.At
		next := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *lab.Node) bool { return n.Spec.At.Distance(here) != gridSpacing })
		from, to := c.places[i], c.near(next[c.random.IntN(len(next))].Spec.At)
		c.places[i] = to
		began := time.Now()
		walking.Go(func() {
			for step := 1; step <= steps; step++ {
				at := start + time.Duration(step)*250*time.Millisecond
				if at > duration || c.Sleep(time.Until(began.Add(at))) != nil {
					return
				}
				c.Clients[i].MoveTo(from.Toward(to, float64(step)/steps))
			}
		})
	}
	return walking.Wait, nil
}
