package linkstate_test

import (
	"slices"
	"testing"
	"time"

	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

// field is a grid in which each node hears up to eight others.
func field(t *testing.T, seed uint64) *sim.Network {
	t.Helper()
	const side = 6
	var pairs [][2]int
	for a := range side * side {
		for b := range a {
			if dx, dy := a%side-b%side, a/side-b/side; dx*dx <= 1 && dy*dy <= 1 {
				pairs = append(pairs, [2]int{a, b})
			}
		}
	}
	net := sim.New(seed)
	build(t, net, side*side, pairs...)
	net.Run(5 * time.Second)
	return net
}

// chatter has a node write news for the backlog, a piece in each gap, and returns the last.
func chatter(net *sim.Network, n *sim.Node, first byte, gap time.Duration) (last []byte) {
	for i := range byte(20) {
		last = []byte{first + i}
		n.Publish(wire.Record{Policy: last})
		n.Poke()
		net.Run(gap)
	}
	return last
}

func lacking(net *sim.Network, origin *sim.Node, news []byte) (nodes int) {
	for _, n := range net.Nodes {
		if n.Running() && !slices.Equal(n.View().Peer(origin.ID).Policy, news) {
			nodes++
		}
	}
	return nodes
}

func TestABusyBacklogGoesByHubsAndReachesAll(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		net := field(t, seed)
		origin, links := net.Nodes[0], map[[2]*sim.Node]bool{}
		net.Tamper = func(from, to *sim.Node, m *wire.Message) {
			if slices.ContainsFunc(m.Deltas, func(d wire.Delta) bool { return len(d.Entries) > 0 }) {
				links[[2]*sim.Node{from, to}] = true
			}
		}
		chatter(net, origin, 0, 2*time.Second)
		calm := len(links)
		chatter(net, origin, 20, 20*ms)
		clear(links)
		news := chatter(net, origin, 40, 20*ms)
		if busy := len(links); busy*3 > calm*2 {
			t.Errorf("seed %d: a busy backlog takes %d links, and a calm one %d", seed, busy, calm)
		}
		if net.Run(1500 * ms); lacking(net, origin, news) > 0 { // before any check
			t.Errorf("seed %d: %d nodes lack the news", seed, lacking(net, origin, news))
		}
	}
}

func TestABusyBacklogGetsRoundStoppedHubs(t *testing.T) {
	t.Parallel()
	net := field(t, 4)
	origin := net.Nodes[0]
	for _, i := range []int{8, 15, 16, 20, 27} {
		net.Nodes[i].Stop()
	}
	news := chatter(net, origin, 0, 20*ms)
	if net.Run(7 * time.Second); lacking(net, origin, news) > 0 { // two checks, and less than their links take to end
		t.Errorf("%d nodes lack the news", lacking(net, origin, news))
	}
}
