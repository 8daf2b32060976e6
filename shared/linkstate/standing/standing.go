// Package standing chooses the wired links that a gateway keeps whatever the traffic.
//
// The gateways stand in two rings, each in the order of another hash of their IDs, and
// each links up with the one before it and the one after it in both. One ring connects
// them all, and the second makes the paths short: four links each join 50 gateways
// within six hops. A gateway that comes or goes changes only the links next to it.
package standing

import (
	"cmp"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/sorted"
)

const (
	rings = 2
	// Degree is how many links the rings give a gateway. With no more others than that, it links up with all.
	Degree = 2 * rings
)

// Gateway is one of the mesh's gateways.
type Gateway struct {
	ID addr.NodeID
	// ToAll says that it links up with every other, as an exit does. It is in no ring.
	ToAll bool
	// Failed says that no link to it comes up, as between two that are behind NATs.
	// It is still chosen, and so is the next in its ring.
	Failed bool
}

// Links returns those with which self, one of the gateways, keeps a link, in the
// order of their IDs. Where none has failed, both ends of a link choose it.
func Links(self Gateway, gateways []Gateway) []addr.NodeID {
	var chosen []addr.NodeID
	var members []Gateway
	for _, g := range gateways {
		switch {
		case g.ID == self.ID:
		case g.ToAll || self.ToAll:
			chosen = append(chosen, g.ID)
		default:
			members = append(members, g)
		}
	}
	walk := func() {
		for _, g := range members {
			if chosen = append(chosen, g.ID); !g.Failed && len(members) > Degree {
				return
			}
		}
	}
	for ring := range uint64(rings) {
		from := place(self.ID, ring)
		sorted.InPlace(members, func(a, b Gateway) int { return cmp.Compare(place(a.ID, ring)-from, place(b.ID, ring)-from) })
		walk()
		slices.Reverse(members)
		walk()
	}
	slices.Sort(chosen)
	return slices.Compact(chosen)
}

// place is the SplitMix64 hash. All gateways must agree on it.
func place(id addr.NodeID, ring uint64) uint64 {
	x := uint64(id) + (ring+1)*0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
