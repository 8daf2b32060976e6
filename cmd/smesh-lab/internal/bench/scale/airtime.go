package scale

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"time"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

const pingInterval = 2 * time.Second

// airLoads are what the clients do. Each is added to the one before.
var airLoads = []struct {
	name  string
	begin func(*lab.Lab) error
}{
	{"idle", func(*lab.Lab) error { return nil }},
	{"each pings every 2 s", startPings},
	{"a quarter also in calls", startCalls},
}

// cell is routers that all hear one another, each with a client. The last has the uplink.
func cell(routers int) scenario.Scenario {
	s := scenario.Scenario{Backbone: scenario.Range{Clear: 1000, Limit: 1000}}
	for i := range routers {
		at := scenario.Point{float64(10 * i), 0}
		s.Nodes = append(s.Nodes, scenario.Node{Name: fmt.Sprint("r-", i), At: at})
		s.Clients = append(s.Clients, scenario.Client{Name: fmt.Sprint("c-", i), At: at, Address: netip.AddrFrom4([4]byte{10, 5, byte(i), 9})})
	}
	s.Nodes[routers-1].Name, s.Nodes[routers-1].Uplink = "gw", &scenario.Uplink{}
	return s
}

func airtime(r *bench.Run) error {
	routers := bench.Size(r, 20, 4)
	peers := append([]bench.Peer{bench.OwnDaemons}, bench.Size(r, bench.BabelPeers(), bench.BabelPeers()[1:])...)
	// One after another, since the cells would overflow the kernel's table of neighbours.
	counts := make([][]lab.Frames, len(peers)+1)
	if err := r.InSeries(len(counts), func(i int) (err error) {
		if i == len(peers) {
			counts[i], err = countLoads(r, cell(2), bench.OwnDaemons)
		} else {
			counts[i], err = countLoads(r, cell(routers), peers[i])
		}
		return err
	}); err != nil {
		return err
	}

	table := report.Table{Header: []string{"routing", "clients", "control frames/s", "of them broadcasts", "control, % of the air", "data, % of the air"}}
	plot := report.Plot{Title: "Control frames", Y: report.Axis{Label: "% of the air"}}
	for _, load := range airLoads {
		plot.X.Categories = append(plot.X.Categories, load.name)
	}
	for i, p := range peers {
		series := report.Series{Name: p.Name, Style: report.Bars}
		for j, f := range counts[i] {
			control, data := 100*f.Control.Airtime.Seconds()/f.Elapsed.Seconds(), 100*f.Data.Airtime.Seconds()/f.Elapsed.Seconds()
			table.Add(p.Name, airLoads[j].name, bench.Figure(f.ControlRate()), bench.Figure(float64(f.Control.Broadcasts)/f.Elapsed.Seconds()), bench.Figure(control), bench.Figure(data))
			series.Add(float64(j), control)
		}
		plot.Series = append(plot.Series, series)
	}
	r.Add(report.Section{
		Title: fmt.Sprintf("Airtime of %d routers in range of each other, at %v a frame plus its bits", routers, medium.FrameTime),
		Table: table, Plots: []report.Plot{plot},
		Text: fmt.Sprintf("Frames are counted on the backbone radio. Their bits go at %d Mbit/s, and those of a broadcast at %d. Retries are left out.",
			medium.UnicastMbit, medium.BroadcastMbit),
	})
	reportOneLink(r, counts[len(peers)])
	return nil
}

func reportOneLink(r *bench.Run, counts []lab.Frames) {
	table := report.Table{Header: []string{"beside", "control frames/s", "data frames/s"}}
	for i, name := range []string{"nothing", "a ping every 2 s", "a call"} {
		table.Add(name, bench.Figure(counts[i].ControlRate()), bench.Figure(counts[i].DataRate()))
	}
	r.Add(report.Section{Title: "Frames on one link, both ways together", Table: table})
	trickle, call := counts[1], counts[2]
	r.Target(trickle.ControlRate() <= 10, "at most 10 control frames a second beside a trickle", "%s", bench.Figure(trickle.ControlRate()))
	r.Target(5*call.Control.Frames <= call.Data.Frames, "at most a fifth as many control frames as data during a call", "%s of the data",
		bench.Figure(call.ControlRate()/call.DataRate()))
}

// countLoads returns the frames on the backbone radio under each of airLoads.
func countLoads(r *bench.Run, s scenario.Scenario, p bench.Peer) (counts []lab.Frames, err error) {
	// A window is babeld's default interval of updates.
	settle, window := bench.Size(r, 20*time.Second, 0), bench.Size(r, 16*time.Second, time.Second)
	err = r.Build(s, func(l *lab.Lab) error {
		if err := p.Start(l); err != nil {
			return err
		}
		var radios []*air.Port
		for _, n := range l.Nodes {
			radios = append(radios, n.Radio)
		}
		for _, load := range airLoads {
			if err := errors.Join(load.begin(l), l.Sleep(settle)); err != nil {
				return err
			}
			counts, settle = append(counts, l.CountFrames(window, radios...)), bench.Size(r, 4*time.Second, 0)
		}
		return nil
	})
	return counts, bench.During(p.Name, err)
}

// startPings has each client begin at its own phase.
func startPings(l *lab.Lab) error {
	return bench.Together(len(l.Clients), func(i int) error {
		if err := l.Sleep(rand.N(pingInterval)); err != nil {
			return err
		}
		c := l.Clients[i]
		_, err := l.Spawn(c.Namespace, c.Name+"-ping", exec.Command("busybox", "ping", "-q", "-i", fmt.Sprint(pingInterval.Seconds()), lab.FarAddr.String()))
		return err
	})
}

func startCalls(l *lab.Lab) error {
	for _, c := range l.Clients[:max(1, len(l.Clients)/4)] {
		if _, err := c.Call(l.Far, meter.CallOptions{}); err != nil {
			return err
		}
	}
	return nil
}
