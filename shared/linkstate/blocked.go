package linkstate

import "smesh/shared/addr"

// Block names all the stations that are shut out. The next Flush lists the clients of those for which that is news.
func (m *Machine) Block(stations []addr.MAC) {
	before := m.view.blocked
	m.view.blocked = map[addr.MAC]bool{}
	for _, station := range stations {
		m.view.blocked[station] = true
	}
	for mac, claims := range m.view.claims {
		if station := claims[0].Station(); before[station] != m.view.blocked[station] {
			m.change.Clients = append(m.change.Clients, mac)
		}
	}
}

// Blocked reports whether a station is shut out.
func (v *View) Blocked(station addr.MAC) bool { return v.blocked[station] }

// BlockedStations lists those that are, in no order.
func (v *View) BlockedStations() (all []addr.MAC) {
	for station := range v.blocked {
		all = append(all, station)
	}
	return all
}
