package directory

import (
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// WantFor is how long a client stays wanted. Callers repeat themselves well within it.
	WantFor = 30 * time.Second
	// A follower asks again after renewEvery, and is forgotten after followFor.
	renewEvery = 2 * time.Minute
	followFor  = 5 * time.Minute
	// askPause spaces the questions about a wanted client whose router is unknown or out of reach.
	askPause  = time.Second
	maxWanted = 1 << 16
)

// interest is this node's in a client that it does not serve.
type interest struct {
	until time.Time
	// asked is the router that we have last asked to follow it at.
	asked   addr.NodeID
	askedAt time.Time
	// partner is the client of ours that talks to it.
	partner addr.MAC
}

// Want has this node told at once of a client's moves, for WantFor.
func (m *Machine) Want(now time.Time, mac addr.MAC) {
	if !m.on {
		return
	}
	if m.wanted[mac] == nil && len(m.wanted) < maxWanted {
		m.wanted[mac] = &interest{}
	}
	if i := m.wanted[mac]; i != nil {
		i.until = now.Add(WantFor)
		m.pursue(now, mac)
	}
}

// WantStation is Want for all clients whose frames carry a MAC.
func (m *Machine) WantStation(now time.Time, station addr.MAC) {
	if m.on {
		for _, lease := range m.view.Station(station) {
			m.Want(now, lease.MAC)
		}
	}
}

// Talk is Want for the holder of an address to which one of our stations sends, or calls unheld.
// Its router is told of that station in turn, so that the first answer finds the way.
func (m *Machine) Talk(now time.Time, station addr.MAC, to netip.Addr, unheld func(time.Time)) {
	m.When(now, wire.LeaseRequest{Address: to}, func(now time.Time) {
		lease, held := m.view.Holder(to)
		if !held {
			unheld(now)
			return
		}
		if m.Want(now, lease.MAC); m.wanted[lease.MAC] != nil && m.wanted[lease.MAC].partner != station {
			m.wanted[lease.MAC].partner = station
			m.introduce(station, lease.Router.ID)
		}
	})
}

func (m *Machine) introduce(station addr.MAC, to addr.NodeID) {
	for _, lease := range m.view.Station(station) {
		if lease.Router == m.view.Self() {
			m.post(to, prompt, lease.MAC)
		}
	}
}

// pursue makes sure that we hear of a wanted client from the router that has it now.
func (m *Machine) pursue(now time.Time, mac addr.MAC) {
	i, f := m.wanted[mac], m.files[mac]
	lease, leased := m.view.Lease(mac)
	switch {
	case !leased || !sound(lease.Router):
		if m.Partial() && now.Sub(i.askedAt) >= askPause {
			i.asked, i.askedAt = 0, now
			m.out.Post(m.audience.registrar, wire.Letter{Ask: &wire.LeaseRequest{Client: mac}})
		}
	case lease.Router == m.view.Self():
	case f != nil && f.source == lease.Router.ID && (now.Sub(f.heardAt) < renewEvery || slices.Contains(m.audience.neighbours, f.source)):
		i.asked = 0
	case i.asked != lease.Router.ID || now.Sub(i.askedAt) >= sweepEvery:
		i.asked, i.askedAt = lease.Router.ID, now
		m.post(i.asked, following, mac)
		m.introduce(i.partner, i.asked)
	}
}

// mayBeLost asks all gateways for a wanted client, if the router at which we looked for it knows nothing of it.
func (m *Machine) mayBeLost(now time.Time, f *file, unknown bool) {
	if i := m.wanted[f.mac]; i != nil && unknown && !f.leased() {
		i.askedAt = now
		for _, id := range m.audience.gateways {
			m.out.Post(id, wire.Letter{Ask: &wire.LeaseRequest{Client: f.mac, Firsthand: true}})
		}
	}
}

func (m *Machine) addFollower(now time.Time, id addr.NodeID, mac addr.MAC) {
	if m.files[mac] == nil && len(m.files) >= maxFiles {
		return
	}
	if f := m.open(mac); f.held(m.self()) {
		f.follow(now, id)
		m.post(id, prompt, mac)
	} else {
		m.disclaim(now, f, id)
	}
}

func (f *file) follow(now time.Time, id addr.NodeID) {
	if f.followers == nil {
		f.followers = map[addr.NodeID]time.Time{}
	}
	f.followers[id] = now.Add(followFor)
}
