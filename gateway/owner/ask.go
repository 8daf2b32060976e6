package owner

import (
	"time"

	"smesh/shared/addr"
)

// round is one attempt to settle a client.
type round struct {
	turn     uint64
	began    time.Time
	deadline time.Time
	// scouted holds the flows that have been queried ahead of the answers.
	scouted []Flow
}

// ask is a question that one gateway has not yet answered in full. It outlives
// its round, because a late answer can reveal a double claim.
type ask struct {
	serial  uint64
	next    time.Time
	edition uint64
	parts   map[uint16][]byte
	// lacking is the first missing part, and sent the one that was last asked for.
	lacking, sent uint16
}

func (m *Machine) beginRound(c *client) {
	if c.settled || c.round != nil {
		return
	}
	m.turn++
	c.round = &round{turn: m.turn, began: m.now, deadline: m.now.Add(Patience)}
	for _, id := range sorted(m.peers) {
		m.ask(c, id, 0)
	}
}

// ask puts a new question to a gateway after a delay, and voids any earlier one.
func (m *Machine) ask(c *client, id addr.NodeID, delay time.Duration) {
	if m.counts(id) {
		m.serial++
		put(&c.asks, id, &ask{serial: m.serial, next: m.now.Add(delay)})
	}
}

func (m *Machine) repeatAsks(c *client) {
	for _, id := range sorted(c.asks) {
		a := c.asks[id]
		if !m.reached(&c.due, a.next) {
			continue
		}
		turn, interval := m.turn+1, slowRetry
		if c.round != nil {
			turn, interval = c.round.turn, retry
		}
		a.sent, a.next = a.lacking, m.now.Add(interval)
		m.reached(&c.due, a.next)
		m.send(id, Message{Ask: &Ask{c.address, a.serial, turn, a.lacking, m.sticky, c.shared}})
	}
}

func (m *Machine) answered(c *client, from addr.NodeID, part Answer) {
	a := c.asks[from]
	if a == nil || a.serial != part.Serial {
		return
	}
	if r := c.round; r != nil && m.now.Sub(r.began) < maxPatience-Patience {
		r.deadline = m.now.Add(Patience) // it is not silent
	}
	if part.Parts == 0 {
		return
	}
	if part.Edition != a.edition {
		*a = ask{serial: a.serial, next: a.next, edition: part.Edition}
	}
	put(&a.parts, part.Part, part.Claims)
	for ; a.lacking < part.Parts; a.lacking++ {
		if _, ok := a.parts[a.lacking]; !ok {
			if a.lacking-a.sent >= window {
				a.next = m.now
			}
			return
		}
	}
	delete(c.asks, from)
	l := &list{at: m.now, replied: make(map[Flow]bool, (len(a.parts)-1)*claimsPerPart)}
	for _, data := range a.parts {
		for _, claim := range unpack(c.address, data) {
			l.replied[claim.Flow] = claim.Replied
		}
	}
	if len(l.replied) > 0 || c.lists[from] != nil {
		put(&c.lists, from, l)
		c.judgeAt = m.list(c)
		m.placeHeld(c)
	} else if m.sticky && len(c.asks) == 0 && len(c.lists) > 0 {
		c.judgeAt = m.list(c)
	}
}

// settle ends the round once every gateway has answered or stayed silent too long.
func (m *Machine) settle(c *client) {
	r := c.round
	if r == nil || len(c.asks) > 0 && !m.reached(&c.due, r.deadline) || c.judgeAt != 0 {
		return
	}
	c.round = nil
	c.settledAt, c.review = m.now, m.now.Add(Refresh)
	c.answers = nil // they are about to be incomplete
	m.setSettled(c, true)
	m.setPins(c, nil)
	m.out.Settlements = append(m.out.Settlements, Settlement{c.address, m.now.Sub(r.began), len(c.forwards), len(c.asks)})
	m.placeHeld(c)
}

func (m *Machine) setSettled(c *client, settled bool) {
	if c.settled != settled {
		c.settled = settled
		put(&m.out.Settled, c.address, settled)
	}
}
