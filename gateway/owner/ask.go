package owner

import (
	"time"

	"smesh/shared/addr"
)

// round is one attempt to settle a client.
type round struct {
	turn  uint64
	began time.Time
	// scouted holds the flows that have been queried ahead of the answers.
	scouted []Flow
}

// ask is a question that one gateway has not yet answered in full. It outlives
// its round, because a late answer can reveal a double claim.
type ask struct {
	repeater
	serial uint64
	// awaited is set for good once the gateway is seen to be a candidate.
	awaited bool
	// heard is its last sign of life, or else when the question was put.
	heard   time.Time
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
	c.round, c.away, c.absent = &round{turn: m.turn, began: m.now}, false, false
	m.stand(c)
	for _, id := range sorted(m.peers) {
		m.ask(c, id, 0)
	}
}

// ask puts a new question to a gateway after a delay, and voids any earlier one.
func (m *Machine) ask(c *client, id addr.NodeID, delay time.Duration) {
	if m.counts(id) {
		m.serial++
		put(&c.asks, id, &ask{serial: m.serial, heard: m.now, repeater: repeater{next: m.now.Add(delay)}})
	}
}

// awaited counts the candidates that have yet to answer.
func (m *Machine) awaited(c *client) (count int) {
	for id, a := range c.asks {
		if a.awaited = a.awaited || m.isCandidate(id, c.address); a.awaited {
			count++
		}
	}
	return count
}

func (m *Machine) repeatAsks(c *client) {
	for _, id := range sorted(c.asks) {
		a := c.asks[id]
		turn, pause := m.turn+1, slowRetry
		if c.round != nil {
			turn, pause = c.round.turn, retry
		}
		if !m.due(&c.due, &a.repeater, pause, id) {
			continue
		}
		// Packets wait for this one, and a full queue drops answers as well as
		// delaying them. One small message a second adds nothing to that queue.
		if soon := m.now.Add(max(urgentRetry, m.wait(id)/4)); c.round != nil && a.awaited && soon.Before(a.next) {
			a.next = soon
			m.reached(&c.due, soon)
		}
		a.sent = a.lacking
		m.send(id, Message{Ask: &Ask{
			Client: c.address, Serial: a.serial, Turn: turn, From: a.lacking,
			Sticky: m.sticky && c.mayPin(), Except: c.shared, Ports: !m.sticky && c.mayPin(), ExceptPorts: c.split,
			Peek: c.round == nil && !c.settled, Idle: !c.candidate,
		}})
	}
}

func (m *Machine) answered(c *client, from addr.NodeID, part Answer) {
	a := c.asks[from]
	if a == nil || a.serial != part.Serial {
		return
	}
	a.heard = m.now
	if part.Parts == 0 {
		return
	}
	if part.Edition != a.edition {
		a.edition, a.parts, a.lacking, a.sent = part.Edition, nil, 0, 0
	}
	// While parts keep coming, the rest are in a queue and not lost.
	a.repeater = repeater{next: m.now.Add(max(retry, m.wait(from)))}
	for _, id := range part.Others {
		m.suspect(id, c.address)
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
	if p := m.peers[from]; part.Idle {
		p.resigns(c.address, part.Edition)
	} else {
		p.stands(c.address, part.Edition)
	}
	l := &list{at: m.now, replied: make(map[Flow]bool, (len(a.parts)-1)*partSize/claimSize(c.address))}
	for _, data := range a.parts {
		for _, claim := range unpack(c.address, data) {
			l.replied[claim.Flow] = claim.Replied
		}
	}
	if len(l.replied) > 0 || c.lists[from] != nil {
		put(&c.lists, from, l)
		c.stranded = false
		c.judgeAt = m.list(c)
		m.placeHeld(c)
	}
}

// settle ends the round once every candidate has answered or stayed silent too long.
func (m *Machine) settle(c *client) {
	r := c.round
	if r == nil || c.stranded && !m.reached(&c.due, m.started.Add(reunion)) {
		return
	}
	silent := m.awaited(c)
	for id, a := range c.asks {
		patience := m.patience(id)
		if a.awaited && !m.reached(&c.due, r.began.Add(min(a.heard.Sub(r.began)+patience, maxBusy*patience))) {
			return
		}
	}
	if c.judgeAt != 0 {
		return
	}
	c.round = nil
	c.settledAt, c.review = m.now, m.now.Add(Refresh)
	c.answers = nil // they are about to be incomplete
	m.setSettled(c, true)
	m.setPins(c, nil)
	m.out.Settlements = append(m.out.Settlements, Settlement{c.address, m.now.Sub(r.began), len(c.forwards), silent})
	m.placeHeld(c)
}

func (m *Machine) setSettled(c *client, settled bool) {
	if c.settled != settled {
		c.settled, c.closedAt = settled, c.begun+1
		put(&m.out.Settled, c.address, settled)
	}
}
