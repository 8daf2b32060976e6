package owner

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// member is another gateway.
type member struct {
	Gateway
	lostSince time.Time // zero while reachable
}

// SetGateways tells the machine which gateways are reachable, itself included.
func (m *Machine) SetGateways(now time.Time, gateways []Gateway) {
	m.now = now
	reachable := map[addr.NodeID]bool{}
	for _, g := range gateways {
		reachable[g.ID] = true
		if g.ID == m.self.ID {
			m.self = g
			continue
		}
		counted := m.counts(g.ID)
		returned := !counted || !m.peers[g.ID].lostSince.IsZero()
		m.peers[g.ID] = &member{Gateway: g}
		switch {
		case g.Abandoned && counted:
			m.eachClient(func(c *client) { m.orphan(c, g.ID) })
		case !g.Abandoned && returned:
			// The two may have settled the same clients while apart.
			m.eachClient(func(c *client) {
				if c.settled || c.round != nil {
					m.ask(c, g.ID, 0)
				}
				m.setPins(c, nil)
			})
		}
	}
	for id, p := range m.peers {
		if !reachable[id] && p.lostSince.IsZero() {
			p.lostSince = now
		}
	}
	m.writeOff()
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

// writeOff gives up on the gateways whose grace has run out.
func (m *Machine) writeOff() {
	for _, id := range sorted(m.peers) {
		if lost := m.peers[id].lostSince; !lost.IsZero() && m.reached(&m.wake, lost.Add(Grace)) {
			delete(m.peers, id)
			m.eachClient(func(c *client) { m.orphan(c, id) })
		}
	}
}

// orphan ends a client's dealings with a gateway that is gone.
func (m *Machine) orphan(c *client, gone addr.NodeID) {
	delete(c.asks, gone)
	delete(c.lists, gone)
	for f, id := range c.forwards {
		if id != gone {
			continue
		}
		delete(c.forwards, f)
		put(&m.out.Forward, f, 0)
		if f.Protocol == TCP {
			m.out.Nudge = append(m.out.Nudge, f)
		}
	}
}

func (m *Machine) eachClient(change func(*client)) {
	for _, address := range slices.SortedFunc(maps.Keys(m.clients), netip.Addr.Compare) {
		change(m.clients[address])
		m.advance(m.clients[address])
	}
}
