package scale

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/client4"
	"github.com/mdlayher/ethernet"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

const clientsPerRouter = 10

// crowdPatience lets a mesh that misses its target still show by how much.
const crowdPatience = 5 * time.Minute

// footprint is what a mesh of one size costs.
type footprint struct {
	nodes                  int
	converged, leased      time.Duration
	startSeconds           bench.Sample
	agentMiB, gatewayMiB   bench.Sample
	idlePercent, handoffMS bench.Sample
	favouredMS, pairMS     bench.Sample
}

func scale(r *bench.Run) error {
	var small, large footprint
	if err := small.measure(r, bench.Size(r, town(5, 2), town(4, 1))); err != nil {
		return err
	}
	if err := large.measure(r, bench.Size(r, town(25, 10), town(5, 4))); err != nil {
		return err
	}
	cost := report.Table{Header: []string{"Nodes", "Clients", "Converged, s", "Leased, s", "An agent's CPU until then, s", "Agent RSS, MiB", "Gateway RSS, MiB", "Idle agent, % of a core"}}
	moves := report.Table{Header: []string{"Nodes", "Handoff, ms", "With its three nodes favoured", "Outage when both ends move, ms"}}
	plot := report.Plot{Title: "Handoffs", X: report.Axis{Label: "handoff"}, Y: report.Axis{Label: "ms"}}
	for _, f := range []footprint{small, large} {
		cost.Add(f.nodes, f.nodes*clientsPerRouter, bench.Figure(f.converged.Seconds()), bench.Figure(f.leased.Seconds()), f.startSeconds, f.agentMiB, f.gatewayMiB, f.idlePercent)
		moves.Add(f.nodes, f.handoffMS, f.favouredMS, f.pairMS)
		plot.Series = append(plot.Series, f.handoffMS.Series(fmt.Sprint(f.nodes, " nodes"), report.Dots))
	}
	r.Add(report.Section{Title: "Scale", Table: cost, Text: "Real daemons, started together. Once each reaches all, emulated clients take a lease and are then silent."})
	r.Add(report.Section{
		Title: "Moves at scale", Table: moves, Plots: []report.Plot{plot},
		Text: "A handoff lasts until a real client hears its call again. Favoured nodes go before all others for the processors, as if they had their own. " +
			"Then two clients in opposite corners, with a call and TCP between them, move at the same moment.",
	})
	whole := large.converged + large.leased
	r.Target(whole <= time.Minute, "converged, with all leases, in 60 s", "%.1f s", whole.Seconds())
	r.Target(large.agentMiB.Max() <= 20, "agent RSS at most 20 MiB", "%v", large.agentMiB)
	r.Target(large.idlePercent.Max() <= 1, "an idle agent uses at most 1% of a core", "%v", large.idlePercent)
	r.Target(large.gatewayMiB.Max() <= 150, "gateway RSS at most 150 MiB", "%v", large.gatewayMiB)
	growth(r, "handoff time", small.handoffMS.Median(), large.handoffMS.Median(), 2)
	return nil
}

// town is a grid with a gateway for about every 20 nodes, and a client in its first and
// in its last corner. At any size n2 is the gateway of the first two routers.
func town(columns, rows int) scenario.Scenario {
	const gatewayEvery = 21 // so that they do not line up in columns
	var gateways []int
	for i := 2; i < columns*rows; i += gatewayEvery {
		gateways = append(gateways, i)
	}
	s := grid(columns, rows, gateways...)
	s.Clients = []scenario.Client{{Name: "walker", Manual: true}, {Name: "friend", Manual: true, At: s.Nodes[len(s.Nodes)-1].At}}
	return s
}

// growth is the target that a figure grows at most by a factor from the small size to the large.
func growth(r *bench.Run, what string, small, large, limit float64) {
	r.Target(large <= limit*small, fmt.Sprintf("%s grows at most %.3g times", what, limit), "%.2f times", large/small)
}

func (f *footprint) measure(r *bench.Run, s scenario.Scenario) error {
	f.nodes = len(s.Nodes)
	return r.Build(s, func(l *lab.Lab) (err error) {
		defer atOnce(l, (*lab.Node).Kill)
		if err := f.start(r, l); err != nil {
			return err
		}
		if err := l.Sleep(bench.Size(r, 10*time.Second, 0)); err != nil {
			return err
		}
		if f.idlePercent, err = bench.CpuPercent(agents(l), func() error { return l.Sleep(bench.Size(r, 20*time.Second, time.Second/2)) }); err != nil {
			return err
		}
		if err := f.walk(l, bench.Size(r, 40, 2)); err != nil {
			return err
		}
		if err := f.walkInPair(l, bench.Size(r, 10, 1)); err != nil {
			return err
		}
		if f.agentMiB, err = bench.MemoryMiB(bench.Resident, agents(l)...); err != nil {
			return err
		}
		f.gatewayMiB, err = bench.MemoryMiB(bench.Resident, l.Gateways()...)
		return err
	})
}

// awaitNodesUp goes by the logs, because asking each daemon for all its nodes takes the processors from them.
func awaitNodesUp(l *lab.Lab) error {
	waiting := l.Nodes
	return l.Await(crowdPatience, func() error {
		for ; len(waiting) > 0; waiting = waiting[1:] {
			log := waiting[0].Log()
			if reached := strings.Count(log, "msg=node-up") - strings.Count(log, "msg=node-down"); reached < len(l.Nodes)-1 {
				return errors.Join(l.Sleep(time.Duration(len(l.Nodes))*time.Millisecond), fmt.Errorf("%s reaches %d nodes", waiting[0].Name, reached))
			}
		}
		return nil
	})
}

func (f *footprint) start(r *bench.Run, l *lab.Lab) (err error) {
	for i := range len(l.Nodes) * clientsPerRouter { // or else the lab would try each frame for them on every router
		l.Check(l.Nodes[i%len(l.Nodes)].Access.Place(emulatedMAC(i)))
	}
	began := time.Now()
	atOnce(l, func(n *lab.Node) {
		n.Start()
		setNiceness(l, n, nicenessOf(n))
	})
	if err := awaitNodesUp(l); err != nil {
		return err
	}
	f.converged, began = time.Since(began), time.Now()
	r.Progress("%d nodes converged in %.1f s", f.nodes, f.converged.Seconds())
	if err := leaseToAll(l, clientsPerRouter); err != nil {
		return err
	}
	f.leased = time.Since(began)
	r.Progress("they gave their leases in %.1f s", f.leased.Seconds())
	if err := l.AwaitMesh(crowdPatience, l.Nodes...); err != nil {
		return err
	}
	f.startSeconds, err = bench.CpuSeconds(agents(l))
	return err
}

// atOnce starts or ends all daemons. One by one, each would keep all the others busy with the news.
func atOnce(l *lab.Lab, act func(*lab.Node)) {
	var acting sync.WaitGroup
	for _, n := range l.Nodes {
		acting.Go(func() { act(n) })
	}
	acting.Wait()
}

func agents(l *lab.Lab) []*lab.Node {
	return slices.DeleteFunc(slices.Clone(l.Nodes), func(n *lab.Node) bool { return n.Uplink != nil })
}

func emulatedMAC(i int) []byte { return binary.BigEndian.AppendUint32([]byte{0x02, 0xee}, uint32(i)) }

// leaseToAll has emulated clients ask each router for a lease, and waits until
// the first and the last gateway know them all.
func leaseToAll(l *lab.Lab, perRouter int) error {
	gateways, lacked := l.Gateways(), len(l.Nodes)*perRouter
	return l.Await(crowdPatience, func() error {
		known := map[addr.MAC]int{}
		for _, n := range []*lab.Node{gateways[0], gateways[len(gateways)-1]} {
			clients, _ := n.Clients()
			for _, c := range clients {
				known[c.MAC]++
			}
		}
		var missing []int
		for i := range len(l.Nodes) * perRouter {
			if known[addr.MAC(emulatedMAC(i))] < 2 {
				missing = append(missing, i)
			}
		}
		if len(missing) == 0 {
			return nil
		}
		// Once no more come, the rest ask again: a frame may be lost, or two clients given one address.
		if len(missing) >= lacked {
			for _, i := range missing {
				frame, err := discover(emulatedMAC(i))
				l.Check(err)
				l.Nodes[i%len(l.Nodes)].Inject(frame)
			}
		}
		lacked = len(missing)
		return errors.Join(l.Sleep(4*time.Duration(len(l.Nodes))*time.Millisecond), fmt.Errorf("the gateways lack %d leases", lacked))
	})
}

// discover asks for rapid commit, as Android does, so that one frame gets a lease.
func discover(mac net.HardwareAddr) ([]byte, error) {
	request, err := dhcpv4.NewDiscovery(mac, dhcpv4.WithOption(dhcpv4.OptHostName(fmt.Sprintf("phone-%x", mac[4:]))), dhcpv4.WithGeneric(dhcpv4.OptionRapidCommit, nil))
	if err != nil {
		return nil, err
	}
	packet, err := client4.MakeRawUDPPacket(request.ToBytes(), net.UDPAddr{IP: net.IPv4bcast, Port: dhcpv4.ServerPort}, net.UDPAddr{IP: net.IPv4zero, Port: dhcpv4.ClientPort})
	if err != nil {
		return nil, err
	}
	return (&ethernet.Frame{Destination: ethernet.Broadcast, Source: mac, EtherType: ethernet.EtherTypeIPv4, Payload: packet}).MarshalBinary()
}

func (f *footprint) walk(l *lab.Lab, handoffs int) error {
	walker := l.Clients[0]
	walker.Start()
	if err := walker.AwaitGateway(bench.Patience, l.Gateways()[0]); err != nil {
		return err
	}
	toAndFro := func(times *bench.Sample) error {
		for i := range handoffs {
			took, err := timeMove(l, walker, l.Nodes[(i+1)%2], meter.Down)
			if err != nil {
				return err
			}
			*times = append(*times, bench.Millis(took))
		}
		return nil
	}
	if err := toAndFro(&f.handoffMS); err != nil {
		return err
	}
	for _, n := range l.Nodes[:3] {
		setNiceness(l, n, favouredNiceness)
		defer setNiceness(l, n, nicenessOf(n))
	}
	return toAndFro(&f.favouredMS)
}

// walkInPair moves both ends of a call and of a TCP connection at once, each between two routers.
func (f *footprint) walkInPair(l *lab.Lab, moves int) error {
	pair, last := l.Clients, len(l.Nodes)-1
	pair[1].Start()
	if err := l.Await(bench.Patience, func() error { _, err := pair[1].Gateway(time.Second); return err }); err != nil {
		return err
	}
	call, err := pair[0].Call(pair[1], meter.CallOptions{Interval: 5 * time.Millisecond})
	if err != nil {
		return err
	}
	transfer, err := pair[0].Transfer(pair[1], meter.TransferOptions{RateMbit: 1})
	if err != nil {
		return err
	}
	talk := bench.Talk{Lab: l, Calls: []*meter.Call{call}}
	defer talk.HangUp()
	outages := bench.NewLedgers(1)[0]
	for i := range moves {
		to := []*lab.Node{l.Nodes[(i+1)%2], l.Nodes[last-(i+1)%2]}
		if err := talk.Disturb(outages, func() error {
			return bench.Together(len(pair), func(j int) error {
				pair[j].Roam(to[j], lab.Roam{Gap: 5 * time.Millisecond})
				return nil
			})
		}); err != nil {
			return err
		}
	}
	f.pairMS = outages.Get(bench.OutageMS)
	return transfer.Stop().Err
}

// timeMove moves a client during a call with a packet every millisecond, and
// returns the time from its joining the router to the first packet through it.
func timeMove(l *lab.Lab, c *lab.Client, to *lab.Node, direction meter.Direction) (took time.Duration, err error) {
	call, err := c.Call(l.Far, meter.CallOptions{Direction: direction, Interval: time.Millisecond})
	if err != nil {
		return 0, err
	}
	defer call.Stop()
	if err := l.Sleep(200 * time.Millisecond); err != nil {
		return 0, err
	}
	_, joined := c.Roam(to, lab.Roam{Gap: 5 * time.Millisecond})
	err = l.Await(bench.Patience, func() error {
		up, down := call.Traces()
		for _, p := range slices.Concat(up, down) {
			if p.Arrived.After(joined) {
				took = p.Arrived.Sub(joined)
				return nil
			}
		}
		return fmt.Errorf("the call of %s is dead after its move to %s", c.Name, to.Name)
	})
	return took, err
}
