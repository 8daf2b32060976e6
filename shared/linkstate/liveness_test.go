package linkstate_test

import (
	"testing"
	"time"

	"smesh/shared/sim"
)

func keepBusy(net *sim.Network, from, to *sim.Node) {
	from.Traffic(net.Now, to.ID)
	from.Poke()
	net.After(time.Second, func() { keepBusy(net, from, to) })
}

func TestSilentRelayIsLeftWithin300ms(t *testing.T) {
	for seed := range uint64(10) {
		net := sim.New(seed)
		// Two relays join 0 and 3, and a third node, 4, also neighbours both.
		n := build(t, net, 5, [2]int{0, 1}, [2]int{0, 2}, [2]int{1, 3}, [2]int{2, 3}, [2]int{4, 1}, [2]int{4, 2})
		keepBusy(net, n[0], n[3])
		net.Run(time.Duration(1000+net.Random.IntN(1000)) * time.Millisecond)
		via(net, n[0], n[3]).Crash()
		converge(t, net, 300*time.Millisecond)
	}
}

func TestNoLiveLinkDiesUnderBroadcastLoss(t *testing.T) {
	t.Parallel()
	net := sim.New(1)
	net.Faults = sim.Faults{Loss: 0.2, UnicastLoss: 0.00032, Delay: time.Millisecond, Jitter: 5 * time.Millisecond}
	n := build(t, net, 4, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3})
	keepBusy(net, n[0], n[3])
	net.Run(10 * time.Minute)
	for _, node := range n {
		if node.LinksLost > 0 {
			t.Errorf("%s lost a link %d times", node.Name, node.LinksLost)
		}
	}
}

func TestFlappingLinkIsALastResort(t *testing.T) {
	net := sim.New(1)
	n := build(t, net, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{0, 2})
	for range 4 {
		sim.Cut(n[0], n[2])
		net.Run(2 * time.Second)
		sim.Connect(n[0], n[2], sim.Air)
		net.Run(time.Second)
	}
	if len(n[0].Neighbours()) != 2 || via(net, n[0], n[2]) != n[1] {
		t.Fatalf("want the link up and unused, have %d links and a route via %s", len(n[0].Neighbours()), via(net, n[0], n[2]).Name)
	}
	if net.Run(80 * time.Second); via(net, n[0], n[2]) != n[2] {
		t.Error("a link that has calmed down stays unused")
	}
}

func TestLinkThatStallsIsGivenLongerNextTime(t *testing.T) {
	net := sim.New(1)
	n := build(t, net, 2, [2]int{0, 1})
	keepBusy(net, n[0], n[1])
	lostIn := func(silence time.Duration) int {
		net.Run(2 * time.Second)
		before := n[0].LinksLost
		sim.Cut(n[0], n[1])
		net.Run(silence)
		sim.Connect(n[0], n[1], sim.Air)
		net.Run(time.Second)
		return n[0].LinksLost - before
	}
	const scan = 150 * time.Millisecond
	if first, second := lostIn(scan), lostIn(scan); first != 1 || second != 0 {
		t.Errorf("the link was lost %d times in the first stall and %d in the second, want 1 and 0", first, second)
	}
	if lostIn(3*scan) != 1 {
		t.Error("a longer silence went unnoticed")
	}
	if net.Run(11 * time.Minute); lostIn(scan) != 1 {
		t.Error("the stall was never forgotten")
	}
}
