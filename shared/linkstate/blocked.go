package linkstate

import (
	"maps"
	"slices"

	"smesh/shared/addr"
)

// Block names all the stations that are shut out. The next Flush lists the clients of those for which that is news.
func (m *Machine) Block(stations []addr.MAC) {
	before := m.view.blocked
	m.view.blocked = map[addr.MAC]bool{}
	for _, station := range stations {
		m.view.blocked[station] = true
	}
	for _, station := range slices.AppendSeq(slices.Clone(stations), maps.Keys(before)) {
		for _, lease := range m.view.Station(station) {
			if before[station] != m.view.blocked[station] {
				m.change.Clients = append(m.change.Clients, lease.MAC)
			}
		}
	}
}

// Blocked reports whether a station is shut out.
func (v *View) Blocked(station addr.MAC) bool { return v.blocked[station] }

// BlockedStations lists those that are, in no order.
func (v *View) BlockedStations() []addr.MAC { return slices.Collect(maps.Keys(v.blocked)) }
