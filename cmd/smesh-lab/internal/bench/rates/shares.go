package rates

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
)

const hogFlows = 16

// CrowdedLine is a gateway whose line has a second of buffer, and two clients at a router behind it.
type CrowdedLine struct {
	Mbit float64
	// Shared tells the gateway the line's rates, and Exit sends all through an exit.
	Shared, Exit bool
}

func (c CrowdedLine) Scenario() scenario.Scenario {
	line := &scenario.Uplink{IPv6: true, Profile: medium.Profile{RoundTrip: 20 * time.Millisecond, DownMbit: c.Mbit, UpMbit: c.Mbit, Queue: time.Second}}
	s := scenario.Scenario{
		Nodes:   []scenario.Node{{Name: "router"}, {Name: "gw", At: scenario.Point{100, 0}, Uplink: line}},
		Links:   scenario.Chain("router", "gw"),
		Clients: []scenario.Client{{Name: "hog"}, {Name: "neighbour"}},
	}
	if c.Shared {
		s.Nodes[1].Settings = scenario.Settings{"uplink.down_mbit": fmt.Sprint(c.Mbit), "uplink.up_mbit": fmt.Sprint(c.Mbit)}
	}
	if c.Exit {
		s.Nodes = append(s.Nodes, scenario.Node{Name: "exit", Relay: true, Uplink: &scenario.Uplink{Exit: true, IPv6: true}})
	}
	return s
}

// AwaitOwner waits until the hog gets out in both families, by the exit if there is one.
func AwaitOwner(l *lab.Lab) error {
	hog, owner := l.Client("hog"), l.Nodes[len(l.Nodes)-1]
	return errors.Join(hog.AwaitGateway(bench.Patience, owner), hog.AwaitGatewayIn(addr.IPv6, bench.Patience, owner))
}

// Hog starts that client's transfers, half in each family. The caller abandons them.
func Hog(l *lab.Lab, direction meter.Direction) (transfers []*meter.Transfer, err error) {
	hog := l.Client("hog")
	transfers = make([]*meter.Transfer, hogFlows)
	return transfers, bench.Together(hogFlows, func(i int) (err error) {
		transfers[i], err = hog.Transfer(l.Far.In(addr.Family(i%2)), meter.TransferOptions{Direction: direction})
		return err
	})
}

// Abandon ends transfers without waiting for what they have queued.
func Abandon(transfers ...*meter.Transfer) {
	for _, t := range transfers {
		t.Wait(0)
	}
}

// Mbit lets some time pass, and returns the rate of each group of transfers during it.
func Mbit(l *lab.Lab, d time.Duration, groups ...[]*meter.Transfer) ([]float64, error) {
	rates, began := make([]float64, len(groups)), time.Now()
	add := func(factor float64) {
		for i, group := range groups {
			for _, t := range group {
				rates[i] += factor * float64(t.Received())
			}
		}
	}
	add(-1)
	err := l.Sleep(d)
	add(1)
	for i := range rates {
		rates[i] *= 8 / 1e6 / time.Since(began).Seconds()
	}
	return rates, err
}

// crowded is what the neighbour gets beside the hog.
type crowded struct {
	// gain is what its call's round trip gains, at the 95th percentile.
	gain       time.Duration
	own, other float64
}

func measureCrowded(l *lab.Lab, direction meter.Direction, span time.Duration) (c crowded, err error) {
	if err := AwaitOwner(l); err != nil {
		return c, err
	}
	neighbour := l.Client("neighbour")
	call, err := neighbour.Call(l.Far, meter.CallOptions{})
	if err != nil {
		return c, err
	}
	if err := l.Sleep(span / 4); err != nil {
		return c, err
	}
	quiet := time.Now()
	hog, err := Hog(l, direction)
	if err = cmp.Or(err, l.Sleep(span/2)); err != nil {
		return c, err
	}
	defer Abandon(hog...)
	loaded := time.Now()
	if err := l.Sleep(span / 2); err != nil {
		return c, err
	}
	own, err := neighbour.Transfer(l.Far, meter.TransferOptions{Direction: direction})
	if err = cmp.Or(err, l.Sleep(span/4)); err != nil {
		return c, err
	}
	defer Abandon(own)
	rates, err := Mbit(l, span, []*meter.Transfer{own}, hog)
	c.own, c.other = rates[0], rates[1]
	up, down := call.Stop()
	for _, trace := range []meter.Trace{up, down} {
		c.gain += trace.Between(loaded, time.Now()).Stats().P95Latency - trace.Between(time.Time{}, quiet).Stats().MedianLatency
	}
	return c, err
}

const benchMbit = 10

var sharedLine = CrowdedLine{Mbit: benchMbit, Shared: true}

func shares(r *bench.Run) error {
	others := []CrowdedLine{{Mbit: benchMbit, Shared: true, Exit: true}, {Mbit: benchMbit}}
	return compareLines(r, append([]CrowdedLine{sharedLine}, bench.Size(r, others, nil)...))
}

func sharesByCake(r *bench.Run) error { return compareLines(r, []CrowdedLine{sharedLine}) }

func compareLines(r *bench.Run, lines []CrowdedLine) error {
	table := report.Table{Header: []string{"Queue", "Way", "Direction", "The call gains, ms", "One transfer, Mbit/s", "The 16, Mbit/s"}}
	for _, line := range lines {
		for _, direction := range bench.Size(r, []meter.Direction{meter.Up, meter.Down}, []meter.Direction{meter.Down}) {
			err := r.Start(line.Scenario(), func(l *lab.Lab) error {
				c, err := measureCrowded(l, direction, bench.Size(r, 8*time.Second, time.Second))
				status, asked := l.Node("gw").Status()
				queue, way, name := "the line's", map[bool]string{false: "direct", true: "by an exit"}[line.Exit], map[meter.Direction]string{meter.Up: "up", meter.Down: "down"}[direction]
				if status.Shares != nil {
					queue = status.Shares.Queue
				}
				table.Add(queue, way, name, bench.Figure(bench.Millis(c.gain)), bench.Figure(c.own), bench.Figure(c.other))
				if limit := map[string]time.Duration{"cake": 50 * time.Millisecond, "htb": 150 * time.Millisecond}[queue]; line == sharedLine {
					r.Target(c.gain < limit, fmt.Sprintf("%s, with %s a call gains under %v", name, queue, limit), "%v", c.gain.Round(time.Millisecond))
					r.Target(c.own >= 0.4*line.Mbit, name+", one transfer gets 40% of the line", "%.0f%%", 100*c.own/line.Mbit)
				}
				return errors.Join(err, asked)
			})
			if err != nil {
				return err
			}
		}
	}
	r.Add(report.Section{
		Title: "Fair shares", Table: table,
		Text: "One client runs 16 transfers, half in each family, on a 10 Mbit/s line with a second of buffer. Another has a call, and then one transfer too. The gain is of the round trip, at the 95th percentile.",
	})
	return nil
}
