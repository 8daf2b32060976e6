package scale

import (
	"fmt"
	"runtime"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/shared/linkstate/sim"
)

const clientsPerNode = 20

// city is a simulated grid in which every node runs the real link state and the real directory.
type city struct {
	*sim.City
	run *bench.Run
}

// simulated is what a city of one size costs while its clients move.
type simulated struct {
	routers, gateways bench.Sample
	viewMiB           float64
}

func simulation(r *bench.Run) error {
	traffic := report.Table{Header: []string{"Nodes", "Clients", "Gateways", "While", "Router, kbit/s", "Gateway, kbit/s"}}
	state := report.Table{Header: []string{"Nodes", "Clients", "Converged, s", "Clients that a router knows", "A router's view, MiB", "Clients that a gateway has at their present router, %"}}
	var sizes []simulated
	for _, shape := range bench.Size(r, [][2]int{{20, 5}, {40, 25}}, [][2]int{{8, 5}}) {
		c := city{sim.NewCity(1, shape[0], shape[1]), r}
		converged, err := c.converge()
		if err != nil {
			return err
		}
		r.Progress("%d simulated nodes converged in %v", len(c.Nodes), converged)
		c.populate()
		var s simulated
		row := func(while string, duration time.Duration) {
			s.routers, s.gateways = c.watch(duration)
			traffic.Add(len(c.Nodes), len(c.Walkers), len(c.Gateways), while, s.routers, s.gateways)
			r.Progress("%s: routers %v, gateways %v", while, s.routers, s.gateways)
		}
		row("clients stay put", 10*time.Second)
		c.changeLink()
		row("one link changes a second", time.Second)
		c.walk()
		c.Run(bench.Size(r, time.Minute, 5*time.Second))
		row("each client moves once a minute", bench.Size(r, 50*time.Second, 10*time.Second))
		if err := c.check(); err != nil {
			return err
		}
		known, current := c.knowledge()
		s.viewMiB = c.weighRouters() / (1 << 20)
		state.Add(len(c.Nodes), len(c.Walkers), bench.Figure(converged.Seconds()), known, bench.Figure(s.viewMiB), current)
		sizes = append(sizes, s)
	}
	r.Add(report.Section{
		Title: "Simulated control traffic", Table: traffic,
		Text: "Link state and directory, sent, received and passed on, with IP headers: the median node, with the least and the most. " +
			"Each client moves to a neighbouring router, and the gateway at which it joined follows it throughout, as the owner of a connection does.",
	})
	r.Add(report.Section{Title: "Simulated state", Table: state, Text: "A view is the heap that is freed when a router's link state and directory are."})
	small, large := sizes[0], sizes[len(sizes)-1]
	r.Target(large.routers.Median() <= 60, "at most 60 kbit/s at the median router", "%v", large.routers)
	r.Target(large.gateways.Max() <= 400, "at most 400 kbit/s at a gateway", "%v", large.gateways)
	r.Target(large.viewMiB <= 3, "a router's view takes at most 3 MiB", "%.2f MiB", large.viewMiB)
	growth(r, "a router's traffic", small.routers.Median(), large.routers.Median(), 2)
	return r.Ctx.Err()
}

// converge starts all nodes at once, and returns when each reaches all.
func (c city) converge() (time.Duration, error) {
	began := c.Now
	for _, n := range c.Nodes {
		n.Start()
	}
	for !c.Converged() {
		if c.Run(50 * time.Millisecond); c.Now.Sub(began) > bench.Patience {
			return 0, fmt.Errorf("%d simulated nodes have not converged after %v", len(c.Nodes), bench.Patience)
		}
		if err := c.run.Ctx.Err(); err != nil {
			return 0, err
		}
	}
	return c.Now.Sub(began), nil
}

// populate gives each router its clients, and each client an owner.
func (c city) populate() {
	c.Run(5 * time.Second)
	for i, n := range c.Nodes {
		owner := c.Node(n.Directory.Registrar())
		for range clientsPerNode {
			c.Follow(owner, c.Join(i))
		}
	}
	c.Run(10 * time.Second)
}

// watch returns each node's kbit/s.
func (c city) watch(duration time.Duration) (routers, gateways bench.Sample) {
	for _, n := range c.Nodes {
		n.Sent, n.Received = 0, 0
	}
	c.Run(duration)
	for _, n := range c.Nodes {
		if kbit := float64(n.Sent+n.Received) * 8 / 1000 / duration.Seconds(); n.Gateway {
			gateways = append(gateways, kbit)
		} else {
			routers = append(routers, kbit)
		}
	}
	return routers, gateways
}

// changeLink adds a diagonal, which like any change of a link makes every node compute its paths.
func (c city) changeLink() {
	sim.Connect(c.Nodes[0], c.Nodes[c.Columns+1], sim.Air)
	c.Nodes[0].Announce(sim.Air)
	c.Nodes[0].Poke()
}

// walk has each client move once a minute from now on.
func (c city) walk() {
	for _, w := range c.Walkers {
		var step func()
		step = func() {
			c.Move(w, c.Beside(w.At))
			c.After(time.Minute, step)
		}
		c.After(time.Duration(c.Random.Int64N(int64(time.Minute))), step)
	}
}

// placed reports that a node has a client at its present router.
func (c city) placed(n *sim.Node, w *sim.Walker) bool {
	lease, leased := n.View().Lease(w.Lease.MAC)
	return leased && lease.Router.ID == c.Nodes[w.At].ID
}

// check fails if the little traffic has left a gateway without a lease, or an owner with the wrong router.
func (c city) check() error {
	for _, g := range c.Gateways {
		if known := g.View().ClientCount(); known != len(c.Walkers) {
			return fmt.Errorf("the simulated gateway %s knows %d leases of %d", g.Name, known, len(c.Walkers))
		}
	}
	misplaced := func(i int) bool {
		return !c.placed(c.Node(c.Nodes[i/clientsPerNode].Directory.Registrar()), c.Walkers[i])
	}
	behind := map[int]int{}
	for i, w := range c.Walkers {
		if misplaced(i) {
			behind[i] = w.At
		}
	}
	c.Run(100 * time.Millisecond)
	for i, at := range behind {
		if misplaced(i) && c.Walkers[i].At == at {
			return fmt.Errorf("the owner of the simulated %s has not heard of its move in 100 ms", c.Walkers[i].Lease.Name)
		}
	}
	return nil
}

func (c city) knowledge() (known, currentPercent bench.Sample) {
	for _, n := range c.Nodes {
		if !n.Gateway {
			known = append(known, float64(n.View().ClientCount()))
			continue
		}
		current := slices.DeleteFunc(slices.Clone(c.Walkers), func(w *sim.Walker) bool { return !c.placed(n, w) })
		currentPercent = append(currentPercent, 100*float64(len(current))/float64(len(c.Walkers)))
	}
	return known, currentPercent
}

// weighRouters switches them off, and returns the mean of the bytes that this frees.
func (c city) weighRouters() float64 {
	before := liveHeap()
	for _, n := range c.Nodes {
		if !n.Gateway {
			n.Crash()
		}
	}
	freed := before - liveHeap()
	runtime.KeepAlive(c)
	return freed / float64(len(c.Nodes)-len(c.Gateways))
}

func liveHeap() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
