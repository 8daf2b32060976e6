package owner

import "time"

// Packet handles a packet of a flow that the kernel does not know.
func (m *Machine) Packet(now time.Time, p Packet) {
	m.now = now
	c := m.client(ClientOf(p.Flow.Client))
	if c == nil {
		m.refuse(p.Flow.Client)
		return
	}
	round, queries := c.round, len(c.queries)
	switch size := cost(p); {
	case p.Kind == Passed:
		m.beginRound(c)
	case m.place(c, p):
	case m.heldBy[p.Station]+size > MaxHeldPerStation || m.held+size > MaxHeld:
		m.refuse(c.address)
		m.beginRound(c)
	default:
		c.held = append(c.held, p)
		put(&m.heldBy, p.Station, m.heldBy[p.Station]+size)
		m.held += size
		// A stray segment of an own connection is no reason to take the client
		// from the gateway that has its new flows.
		if (p.Kind == MidStream || p.Kind == Reset) && c.candidate && c.round == nil && len(c.queries) < maxScouts {
			m.query(c, p.Flow)
		} else {
			m.beginRound(c)
			m.scout(c, p)
		}
	}
	if round != c.round || queries != len(c.queries) { // most packets start nothing
		m.advance(c)
	}
}

// place disposes of a packet if it can, and otherwise reports false.
func (m *Machine) place(c *client, p Packet) bool {
	if p.Kind == Inbound {
		if c.settled {
			m.out.Release = append(m.out.Release, p)
		}
		return c.settled
	}
	if c.forwards[p.Flow] == 0 {
		// That the kernel held the packet shows that there is no own claim to weigh.
		for _, id := range sorted(c.lists) {
			if _, ok := c.lists[id].replied[p.Flow]; ok {
				m.learn(c, p.Flow, id)
				break
			}
		}
	}
	port, ported := p.Flow.Port()
	grouped := c.forwards[p.Flow.Host()] != 0 || p.Kind == Opening && ported && c.forwards[port] != 0
	switch {
	case c.forwards[p.Flow] != 0, grouped && !c.exposes(p.Flow), p.Kind == Opening && c.settled:
		m.out.Release = append(m.out.Release, p)
		return true
	case !c.settled:
		return false
	case p.Kind == Reset:
		return true
	}
	return !m.query(c, p.Flow)
}

func (m *Machine) placeHeld(c *client) {
	m.sift(c, func(p Packet) bool { return m.place(c, p) })
}

// sift offers the held packets in order, and lets go of those that are taken.
func (m *Machine) sift(c *client, take func(Packet) bool) {
	var kept []Packet
	for _, p := range c.held {
		if take(p) {
			m.held -= cost(p)
			if m.heldBy[p.Station] -= cost(p); m.heldBy[p.Station] == 0 {
				delete(m.heldBy, p.Station)
			}
		} else {
			kept = append(kept, p)
		}
	}
	c.held = kept
}

func cost(p Packet) int { return len(p.Data) + heldOverhead }
