package bench

import (
	"bytes"
	"errors"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
)

// relayRace silences the relay in use under each of several routing protocols.
type relayRace struct {
	peers []peer
	// Each of the meshes is used for so many rounds.
	meshes, rounds int
	// settle is the time that a mesh gets after its start, and after a round.
	settle time.Duration
	// window is how long control traffic is counted, idle and again with a call.
	window time.Duration
}

func besideBabeld(r *Run) error {
	peers := []peer{ownDaemons, babel("babeld, 100 ms hellos", 100*time.Millisecond), babel("babeld, defaults", 0)}
	// The window is babeld's default update interval.
	return size(r,
		relayRace{peers: peers, meshes: 10, rounds: 1, settle: 8 * time.Second, window: 16 * time.Second},
		relayRace{peers: peers[:2], meshes: 1, rounds: 1, window: 300 * time.Millisecond},
	).run(r, "babeld")
}

func (race relayRace) run(r *Run, rival string) error {
	ledgers := newLedgers(len(race.peers))
	if err := r.inSeries(len(race.peers), func(i int) error {
		set := meshes{count: race.meshes, scenario: withFixedPhone(diamond()), start: race.peers[i].start, apart: 400 * time.Millisecond}
		return during(race.peers[i].name, set.each(r, func(l *lab.Lab) error { return race.trial(l, ledgers[i]) }))
	}); err != nil {
		return err
	}

	table := report.Table{Header: []string{"routing", "outage, ms", "control when idle, kbit/s", "control during a call, kbit/s"}}
	var series []report.Series
	best := math.Inf(1)
	for i, g := range ledgers {
		table.Add(race.peers[i].name, g.get(outageMS), figure(g.get("idle").Mean()), figure(g.get("busy").Mean()))
		series = append(series, g.get(outageMS).Series(race.peers[i].name, report.Dots))
		if i > 0 {
			best = min(best, g.get(outageMS).Median())
		}
	}
	plots := dotPlot("Outage", "ms", series...)
	plots[0].Y.Log = true
	r.Add(report.Section{Title: "The relay in use goes silent, beside " + rival, Table: table, Plots: plots})
	ours := ledgers[0].get(outageMS).Median()
	r.Target(ours <= best/3, "silent relay: a third of the outage of "+rival, "%s of its best", figure(ours/best))
	return nil
}

func (race relayRace) trial(l *lab.Lab, g *ledger) error {
	count := func(name string) error {
		kbit, err := controlAt(l, l.Node("a"), race.window)
		g.add(name, kbit)
		return err
	}
	for round := range race.rounds {
		t := talk{lab: l}
		if err := l.Sleep(race.settle); err != nil {
			return err
		}
		if round == 0 {
			if err := errors.Join(count("idle"), t.dial(l.Clients[0], meter.CallOptions{}), count("busy")); err != nil {
				return err
			}
		} else if err := t.dial(l.Clients[0], meter.CallOptions{}); err != nil {
			return err
		}
		relay, err := relayInUse(l)
		if err != nil {
			return err
		}
		if err := t.disturb(g, func() error { relay.Silence(true); return nil }); err != nil {
			return err
		}
		t.hangUp(g)
		relay.Silence(false)
	}
	return nil
}

// controlAt returns the kbit/s of all that a node sends and receives on its
// backbone links, less the call and less Ethernet headers.
func controlAt(l *lab.Lab, n *lab.Node, window time.Duration) (float64, error) {
	const ethernetHeader = 14
	// No protocol ends a frame as the call does, however it wraps the call.
	silence := make([]byte, 156)
	var total atomic.Int64
	var reading sync.WaitGroup
	for _, name := range backboneOf(l, n) {
		var conn *packet.Conn
		if err := n.Do(func() error {
			iface, err := net.InterfaceByName(name)
			if err == nil {
				conn, err = packet.Listen(iface, packet.Raw, unix.ETH_P_ALL, nil)
			}
			return err
		}); err != nil {
			return 0, err
		}
		defer conn.Close()
		if err := conn.SetReadDeadline(time.Now().Add(window)); err != nil {
			return 0, err
		}
		reading.Go(func() {
			frame := make([]byte, 2048)
			for {
				length, _, err := conn.ReadFrom(frame)
				if err != nil {
					return
				}
				if !bytes.HasSuffix(frame[:length], silence) {
					total.Add(int64(length - ethernetHeader))
				}
			}
		})
	}
	reading.Wait()
	return float64(8*total.Load()) / millis(window), nil
}
