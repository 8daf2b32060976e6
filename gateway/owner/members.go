package owner

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// member is another gateway.
type member struct {
	Contact
	candidacy
	// silentSince is when it became suspect or unreachable, and lostSince when
	// unreachable. Each is zero while that is not so.
	silentSince, lostSince time.Time
	// downloads holds its connections that have lately received, each with when it last said so.
	downloads map[Flow]time.Time
}

// SetGateways tells the machine which gateways are reachable, itself included.
func (m *Machine) SetGateways(now time.Time, gateways []Contact) {
	m.now = now
	reachable := map[addr.NodeID]bool{}
	for _, g := range gateways {
		if reachable[g.ID] = true; g.ID == m.self.ID {
			if m.self.Abandoned && !g.Abandoned {
				m.rejoin()
			}
			m.self = g.Gateway
		} else {
			m.meet(g)
		}
	}
	for id, p := range m.peers {
		if !reachable[id] && p.lostSince.IsZero() {
			p.silentSince, p.lostSince = cmp.Or(p.silentSince, now), now
		}
	}
	m.tendMembers()
}

// rejoin voids what this gateway knew before it abandoned its flows, since nobody has asked it meanwhile.
func (m *Machine) rejoin() {
	for _, id := range sorted(m.peers) {
		m.beginCensus(m.peers[id], true)
	}
	m.eachClient(func(c *client) { m.setSettled(c, false) })
}

func (m *Machine) meet(g Contact) {
	counted := m.counts(g.ID)
	if m.peers[g.ID] == nil {
		m.peers[g.ID] = &member{}
	}
	p := m.peers[g.ID]
	stranger, lost := !counted || p.Session != g.Session, !p.lostSince.IsZero()
	p.Contact, p.lostSince, p.silentSince = g, time.Time{}, cmp.Or(p.silentSince, m.now)
	if !g.Suspect {
		p.silentSince = time.Time{}
	}
	switch {
	case g.Abandoned && counted:
		m.eachClient(func(c *client) { m.orphan(c, g.ID) })
	case !g.Abandoned && (stranger || lost):
		if stranger || !p.known {
			m.beginCensus(p, true)
		}
		// The two may have settled the same clients while apart.
		m.eachClient(func(c *client) {
			if c.settled || c.round != nil {
				m.ask(c, g.ID, 0)
			}
			m.setPins(c, nil)
		})
	}
}

// Members returns the other gateways that flows may be forwarded to.
func (m *Machine) Members() []Gateway {
	var gateways []Gateway
	for _, id := range sorted(m.peers) {
		gateways = append(gateways, m.peers[id].Gateway)
	}
	return gateways
}

// counts reports whether a gateway is to be asked and believed.
func (m *Machine) counts(id addr.NodeID) bool { return m.peers[id] != nil && !m.peers[id].Abandoned }

// tendMembers gives up on the gateways whose grace has run out, and repeats what
// the others have yet to answer.
func (m *Machine) tendMembers() {
	for _, id := range sorted(m.peers) {
		p := m.peers[id]
		if !p.lostSince.IsZero() && m.reached(&m.wake, p.lostSince.Add(reroute)) && m.reached(&m.wake, p.silentSince.Add(p.grace())) {
			delete(m.peers, id)
			m.probeDownloads(p)
			m.eachClient(func(c *client) { m.orphan(c, id) })
		} else {
			m.repeatCandidacy(p)
		}
	}
}

// orphan ends a client's dealings with a gateway that is gone.
func (m *Machine) orphan(c *client, gone addr.NodeID) {
	delete(c.asks, gone)
	for _, f := range m.dropList(c, gone) {
		if f.Protocol == TCP && !f.IsGroup() {
			m.out.ACKProbe = append(m.out.ACKProbe, f)
		}
	}
}

func (m *Machine) eachClient(change func(*client)) {
	for _, address := range slices.SortedFunc(maps.Keys(m.clients), netip.Addr.Compare) {
		change(m.clients[address])
		m.advance(m.clients[address])
	}
}
