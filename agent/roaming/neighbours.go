package roaming

import (
	"cmp"
	"encoding/binary"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// Report is the body of a Neighbor Report element. Those that the machine returns are Valid.
type Report []byte

// Valid reports whether it has all the fixed fields, and fits in a record.
func (r Report) Valid() bool { return len(r) >= 13 && len(r) <= wire.MaxNeighbourReport }

// BSSID names the access point. Info holds its capabilities, and Class, Channel and PHY say where to scan for it.
func (r Report) BSSID() addr.MAC { return addr.MAC(r) }
func (r Report) Info() uint32    { return binary.LittleEndian.Uint32(r[6:]) }
func (r Report) Class() uint8    { return r[10] }
func (r Report) Channel() uint8  { return r[11] }
func (r Report) PHY() uint8      { return r[12] }

// MarkFast says that the access point is in the mobility domain of the one that names it.
func (r Report) MarkFast() { r[7] |= 1 << 2 }

// isLowBand says that its operating class is one of 2.4 GHz.
func (r Report) isLowBand() bool { return r.Class() >= 81 && r.Class() <= 84 }

type neighbour struct {
	router addr.NodeID
	report Report
}

func (m *Machine) learnRoam(to addr.NodeID) {
	for id := range m.roams {
		if m.roams[id] *= roamDecay; m.roams[id] < roamFloor {
			delete(m.roams, id)
		}
	}
	m.roams[to]++
}

// nearRouters returns this router and those to which its clients may go next, the likeliest first:
// where others have gone, then those that its radio hears, and then those behind a cable or a relay.
func (m *Machine) nearRouters() []*linkstate.Peer {
	const itself, heard, beyond = 3, 2, 1
	self := m.view.Self()
	nearness := map[addr.NodeID]int{self.ID: itself}
	for _, l := range self.Links {
		next := m.view.Peer(l.To)
		if l.Internet || next == nil {
			continue
		}
		if nearness[l.To] = heard; l.Wired {
			nearness[l.To] = beyond
		}
		for _, further := range next.Links {
			if next.Mode == wire.NoAccess && !further.Internet {
				nearness[further.To] = max(nearness[further.To], beyond)
			}
		}
	}
	var near []*linkstate.Peer
	for p := range m.view.Reachable() {
		if p != self && (nearness[p.ID] > 0 || m.roams[p.ID] > 0) {
			near = append(near, p)
		}
	}
	sorted.InPlace(near, func(a, b *linkstate.Peer) int {
		return cmp.Or(cmp.Compare(m.roams[b.ID], m.roams[a.ID]), nearness[b.ID]-nearness[a.ID], cmp.Compare(a.Cost, b.Cost), cmp.Compare(a.ID, b.ID))
	})
	return append([]*linkstate.Peer{self}, near...)
}

// neighbours returns the access points that one of ours is to name. Each router gets
// one place, in our band if it has that, before any gets a second.
func (m *Machine) neighbours(of wire.AccessPoint) []neighbour {
	var first, second []neighbour
	for _, p := range m.nearRouters() {
		var its []neighbour
		for _, point := range p.AccessPoints {
			r := Report(point.Report)
			if point.SSID != of.SSID || point.BSSID == of.BSSID || !r.Valid() {
				continue
			}
			if its = append(its, neighbour{p.ID, r}); r.isLowBand() == Report(of.Report).isLowBand() {
				its[0], its[len(its)-1] = its[len(its)-1], its[0]
			}
		}
		if len(its) > 0 {
			first, second = append(first, its[0]), append(second, its[1:]...)
		}
	}
	all := slices.Concat(first, second)
	return all[:min(len(all), maxNeighbours)]
}
