package standing_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"smesh/shared/addr"
	"smesh/shared/linkstate/standing"
)

type graph map[addr.NodeID][]addr.NodeID

func some(count int, seed uint64) []standing.Gateway {
	random, gateways := rand.New(rand.NewPCG(seed, 0)), make([]standing.Gateway, count)
	for i := range gateways {
		gateways[i].ID = addr.NodeID(random.Uint64())
	}
	return gateways
}

func choose(gateways []standing.Gateway) graph {
	g := graph{}
	for _, self := range gateways {
		g[self.ID] = standing.Links(self, gateways)
	}
	return g
}

// diameter is the number of gateways if some are cut off.
func (g graph) diameter() (longest int) {
	for from := range g {
		hops := map[addr.NodeID]int{from: 0}
		for queue := []addr.NodeID{from}; len(queue) > 0; queue = queue[1:] {
			for _, next := range g[queue[0]] {
				_, alive := g[next]
				if _, seen := hops[next]; alive && !seen {
					hops[next], queue = hops[queue[0]]+1, append(queue, next)
					longest = max(longest, hops[next])
				}
			}
		}
		if len(hops) < len(g) {
			return len(g)
		}
	}
	return longest
}

func TestFiftyGatewaysAreCloseWithFourLinksEach(t *testing.T) {
	for seed := range uint64(20) {
		gateways := some(50, seed)
		g := choose(gateways)
		for id, links := range g {
			if len(links) > standing.Degree || slices.ContainsFunc(links, func(far addr.NodeID) bool { return !slices.Contains(g[far], id) }) {
				t.Fatalf("seed %d: %v chooses %v: too many, or one that does not choose it", seed, id, links)
			}
		}
		if d := g.diameter(); d > 6 {
			t.Errorf("seed %d: the longest path has %d links", seed, d)
		}
		changed := 0
		for id, links := range choose(gateways[1:]) {
			if !slices.Equal(links, g[id]) {
				changed++
			}
		}
		if delete(g, gateways[0].ID); changed > standing.Degree || g.diameter() > 7 {
			t.Errorf("seed %d: a death changes the links of %d, and until then paths have up to %d", seed, changed, g.diameter())
		}
	}
}

func TestAFewGatewaysLinkUpInEveryPair(t *testing.T) {
	for count := 2; count <= standing.Degree+1; count++ {
		if d := choose(some(count, 1)).diameter(); d != 1 {
			t.Errorf("among %d gateways a path has %d links", count, d)
		}
	}
}

func TestAnExitLinksUpWithAllAndIsNotReliedOn(t *testing.T) {
	gateways := some(20, 1)
	gateways[0].ToAll = true
	g, exit := choose(gateways), gateways[0].ID
	for id, links := range choose(gateways[1:]) {
		if want := slices.Sorted(slices.Values(append(links, exit))); !slices.Equal(g[id], want) || !slices.Contains(g[exit], id) {
			t.Errorf("%v chooses %v, want %v and to be chosen by the exit", id, g[id], want)
		}
	}
}

func TestAGatewayBehindANATFindsTheTwoThatAreOpen(t *testing.T) {
	gateways := some(50, 1)
	for i := range gateways[2:] {
		gateways[2+i].Failed = true
	}
	for _, self := range gateways[2:] {
		if links := standing.Links(self, gateways); !slices.Contains(links, gateways[0].ID) || !slices.Contains(links, gateways[1].ID) {
			t.Errorf("%v chooses %v", self.ID, links)
		}
	}
}
