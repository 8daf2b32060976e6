package linkstate_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	crowdColumns, crowdSize        = 40, 1000
	linkSlot, loadSlot, policySlot = 16, 2, 4
)

// crowd is one machine, node 1, in a grid of made-up nodes with up to eight links each.
// Unless they are deaf, its neighbours acknowledge all that they are sent.
type crowd struct {
	*linkstate.Machine
	now      time.Time
	versions map[addr.NodeID]wire.Version
	replies  []func()
	deaf     bool
	// hello is what they say each second.
	hello wire.Hello
	// relayed counts the records that it has passed on, and asked its questions about them.
	relayed, asked int
}

func crowdLinks(id addr.NodeID) (links []wire.Link) {
	at := (int(id) + crowdColumns) % crowdSize // node 1 is on no edge
	for other := range crowdSize {
		dx, dy := other%crowdColumns-at%crowdColumns, other/crowdColumns-at/crowdColumns
		if other != at && dx*dx <= 1 && dy*dy <= 1 {
			links = append(links, wire.Link{To: addr.NodeID((other+crowdSize-crowdColumns-1)%crowdSize + 1), Cost: 400, RoundTripMS: 11})
		}
	}
	return links
}

func newCrowd(t *testing.T) *crowd {
	t.Helper()
	plan, _ := addr.NewPlan(addr.DefaultPrefix)
	c := &crowd{now: time.Unix(1e9, 0), versions: map[addr.NodeID]wire.Version{}, hello: wire.Hello{IntervalMS: 1000}}
	c.Machine = linkstate.New(c.now, linkstate.Config{
		ID: 1, Plan: plan, HelloInterval: time.Second, ProbeInterval: time.Second, DeadAfter: time.Second, RateKbit: 54000, Random: rand.New(rand.NewPCG(1, 1)),
	}, c)
	c.InterfaceUp("air", linkstate.Wireless)
	for _, l := range crowdLinks(1) {
		c.hear(l.To, wire.Message{Report: &wire.Report{Delivery: 100}})
	}
	c.run(time.Second)
	for id := addr.NodeID(2); id <= crowdSize; id++ {
		c.write(id, policySlot, wire.Record{Policy: make([]byte, 120)})
		c.write(id, linkSlot, wire.Record{Links: crowdLinks(id)})
		c.write(id, 0, wire.Record{Node: &wire.Node{
			Name: fmt.Sprint("main-street-", id), Address: addr.Add(plan.Prefix().Addr(), 256+uint32(id)), Session: 1 << 63, Mode: wire.Associated, Version: "1.12.0",
			MTU: 1560, Features: wire.OurFeatures, MACs: make([]addr.MAC, 3), Prefix6: netip.MustParsePrefix("fd12:3456:789a::/48"),
		}})
	}
	if c.run(10 * time.Second); len(slices.Collect(c.View().Reachable())) != crowdSize {
		t.Fatal("the node does not reach all")
	}
	return c
}

func (c *crowd) hear(from addr.NodeID, message wire.Message) {
	c.Receive(c.now, linkstate.Hop{Interface: "air", Node: from}, 1, message, 0)
}

// write has node 2 bring an origin's next record.
func (c *crowd) write(id addr.NodeID, slot wire.Slot, record wire.Record) {
	c.versions[id]++
	v := c.versions[id]
	c.hear(2, wire.Message{Deltas: []wire.Delta{{Origin: id, From: v - 1, To: v, Entries: []wire.Entry{{Slot: slot, Record: slices.Clone(wire.Encode(record))}}}}})
}

// run returns how often the paths were computed.
func (c *crowd) run(d time.Duration) (computed int) {
	for end := c.now.Add(d); c.now.Before(end); c.now = c.now.Add(10 * time.Millisecond) {
		if c.now.Nanosecond() == 0 {
			c.hello.Seq++
			for _, hop := range c.Neighbours() {
				c.hear(hop.Node, wire.Message{Hello: &c.hello})
			}
		}
		if c.Flush(c.now).Topology {
			computed++
		}
		for _, reply := range c.replies {
			reply()
		}
		c.replies = nil
	}
	return computed
}

func (c *crowd) Unicast(to linkstate.Hop, _ wire.Session, messages ...wire.Message) {
	var acks []wire.Mark
	for _, message := range messages {
		for _, d := range message.Deltas {
			acks, c.relayed = append(acks, wire.Mark{Origin: d.Origin, Version: d.To}), c.relayed+len(d.Entries)
			if len(d.Entries) == 0 {
				c.asked++
			}
		}
	}
	if !c.deaf {
		c.replies = append(c.replies, func() { c.hear(to.Node, wire.Message{Acks: acks}) })
	}
}

func (c *crowd) Probe(to linkstate.Hop) {
	c.replies = append(c.replies, func() { c.Answered(c.now, to, time.Millisecond) })
}

func (*crowd) Multicast(linkstate.Interface, wire.Message) {}
func (*crowd) LinkChanged(linkstate.Hop, bool, string)     {}
func (*crowd) LinkSuspected(linkstate.Hop)                 {}

func TestDriftingCostsComeInBatchesAndALostLinkAtOnce(t *testing.T) {
	const far = 500
	c, links, computed := newCrowd(t), crowdLinks(far), 0
	step := func() int {
		c.relayed = 0
		c.write(far, linkSlot, wire.Record{Links: links})
		return c.run(10 * time.Millisecond)
	}
	if links[0].Cost++; step() != 1 || c.relayed == 0 {
		t.Error("a new cost has waited in a quiet mesh")
	}
	for range 250 {
		links[0].Cost++
		computed += step()
	}
	if computed > 10 {
		t.Errorf("250 new costs in 2.5 s had the paths computed %d times", computed)
	}
	for what, harm := range map[string]func(){
		"lost":    func() { links = links[:len(links)-1] },
		"suspect": func() { links[1].Suspect = true },
		"poor":    func() { links[2].Cost *= 3 },
	} {
		if harm(); step() != 1 || c.relayed == 0 {
			t.Errorf("a %s link has waited", what)
		}
	}
	if links[0].Cost++; step() != 0 || c.run(time.Second) != 1 || c.relayed == 0 {
		t.Error("the last new cost has not come in the next batch")
	}
}

func TestALaggingNodeComputesLessAndStillPassesNewsOn(t *testing.T) {
	c, links, computed, silent := newCrowd(t), crowdLinks(500), 0, 0
	drift := func() int {
		c.relayed = 0
		links[0].Cost++
		c.write(500, linkSlot, wire.Record{Links: links})
		return c.run(time.Second)
	}
	for range 60 {
		c.Late(c.now, 3*time.Second)
		if computed += drift(); c.relayed == 0 {
			silent++
		}
	}
	if computed > 12 || silent > 0 {
		t.Errorf("in a minute of lag the paths were computed %d times, and in %d seconds nothing was passed on", computed, silent)
	}
	for range 5 {
		c.Late(c.now, 3*time.Second)
		if c.Traffic(c.now, 500); drift() == 0 {
			t.Fatal("a node that forwards has fallen behind its neighbours")
		}
	}
	if c.run(20 * time.Second); drift() != 1 {
		t.Error("a new cost has waited after the lag")
	}
}

func TestOnlyACongestedGatewaysLoadIsPressing(t *testing.T) {
	c := newCrowd(t)
	c.write(500, loadSlot-1, wire.Record{Gateway: &wire.Gateway{Healthy: true}})
	passed := func(load wire.Load) int {
		c.relayed = 0
		c.write(500, loadSlot, wire.Record{Load: &load})
		c.run(10 * time.Millisecond)
		return min(c.relayed, 1)
	}
	calm := 0
	for kbit := range uint32(100) {
		calm += passed(wire.Load{DownKbit: kbit})
	}
	if calm > 6 {
		t.Errorf("%d of 100 rates in a second were passed on at once", calm)
	}
	for _, load := range []wire.Load{{Calls: true}, {Calls: true, Congested: true}, {Calls: true, Congested: true, DownKbit: 1}, {Calls: true}} {
		if passed(load) == 0 {
			t.Errorf("%+v has waited", load)
		}
	}
}

func TestALaggingNeighbourIsGivenLongerToAcknowledge(t *testing.T) {
	c := newCrowd(t)
	c.hello.LagMS = 1000
	c.run(time.Second)
	c.deaf, c.asked = true, 0
	c.write(600, linkSlot, wire.Record{Links: crowdLinks(600)[1:]})
	if c.run(3 * time.Second); c.asked > 0 {
		t.Errorf("neighbours that lag by a second were asked %d times in three", c.asked)
	}
	if c.run(2 * time.Second); c.asked == 0 {
		t.Error("they were never asked")
	}
}

func TestALostLinkIsRepeatedSoonerThanADrift(t *testing.T) {
	c := newCrowd(t)
	c.hello.IntervalMS = 5000 // a setting of theirs, and no lag
	c.run(time.Second)
	c.deaf, c.asked = true, 0
	drifted := crowdLinks(500)
	drifted[0].Cost++
	c.write(500, linkSlot, wire.Record{Links: drifted})
	if c.run(200 * time.Millisecond); c.asked > 0 {
		t.Error("the acknowledgement of a drift was given no time to ride on a batch")
	}
	c.write(600, linkSlot, wire.Record{Links: crowdLinks(600)[1:]})
	if c.run(100 * time.Millisecond); c.asked == 0 {
		t.Error("nobody was asked about a lost link in 100 ms")
	}
}

func TestAThousandNodesFitARoutersHeap(t *testing.T) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / (1 << 20)
	}
	c := newCrowd(t)
	c.versions = nil
	with := heap()
	c.Machine = nil
	mib := with - heap()
	runtime.KeepAlive(c)
	if t.Logf("%.2f MiB", mib); mib > 2.3 {
		t.Errorf("the machine takes %.2f MiB", mib)
	}
}
