package linkstate_test

import (
	"testing"
	"time"

	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

// ring has two ways from node 0 to node 3, and node 4 next to 2 and 3.
func ring(t *testing.T, net *sim.Network) []*sim.Node {
	t.Helper()
	return build(t, net, 5, [2]int{0, 1}, [2]int{0, 2}, [2]int{1, 3}, [2]int{2, 3}, [2]int{2, 4}, [2]int{3, 4})
}

func TestAClaimReachesEachNodeOnce(t *testing.T) {
	net := sim.New(1)
	n, copies := ring(t, net), 0
	net.Tamper = func(_, _ *sim.Node, m *wire.Message) {
		for _, d := range m.Deltas {
			copies += len(d.Entries)
		}
	}
	claim(net, n[0], 1)
	net.Run(20 * time.Millisecond)
	if err := sameClaims(net); err != nil {
		t.Error(err)
	}
	if net.Run(10 * time.Second); copies != len(n)-1 {
		t.Errorf("%d nodes got %d copies", len(n)-1, copies)
	}
}

func TestAClaimGetsRoundAStoppedDaemon(t *testing.T) {
	net := sim.New(1)
	n := ring(t, net)
	n[2].Stop()
	mac := claim(net, n[0], 1)
	net.Run(6500 * time.Millisecond) // two checks, and less than its links take to end
	for _, far := range n[3:] {
		if len(far.View().Claims(mac)) != 1 {
			t.Errorf("%s has not heard of the claim", far.Name)
		}
	}
}

func TestAClaimGetsRoundItsOriginsDeath(t *testing.T) {
	net := sim.New(1)
	n := build(t, net, 3, [2]int{0, 1}, [2]int{0, 2}, [2]int{1, 2})
	claim(net, n[0], 1)
	n[1].Stream(n[0], callGap, callSize)
	n[0].Stream(n[1], callGap, callSize)
	net.Run(10 * time.Second)
	net.Tamper = func(from, to *sim.Node, m *wire.Message) {
		if from == n[0] && to == n[2] {
			m.Deltas = nil
		}
	}
	mac := claim(net, n[0], 2)
	net.Run(5 * ms)
	n[0].Crash()
	if net.Run(500 * ms); len(n[2].View().Claims(mac)) != 1 {
		t.Error("one neighbour has the last claim of a dead node, and the other has not")
	}
}
