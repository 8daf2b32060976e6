package owner

import (
	"slices"
	"time"

	"smesh/shared/addr"
)

// query is the paper's question about one connection. It is the fallback for
// TCP in mid-stream that no list held.
type query struct {
	began time.Time
	asked map[addr.NodeID]*repeater
	// denied holds the gateways that do not own the connection. This one is
	// asked too: the kernel also holds stray segments of its own connections.
	denied map[addr.NodeID]bool
}

// query reports false at the limit.
func (m *Machine) query(c *client, f Flow) bool {
	if c.queries[f] != nil {
		return true
	}
	if len(c.queries) >= MaxQueriesPerClient {
		m.refuse(c.address)
		return false
	}
	put(&c.queries, f, &query{began: m.now, asked: map[addr.NodeID]*repeater{}, denied: map[addr.NodeID]bool{}})
	m.out.Look = append(m.out.Look, Lookup{f, m.self.ID})
	return true
}

// scout queries a held packet's flow while the round is open. A gateway finds one
// connection at once, but lists a client's only by reading its whole table. A
// scout is not repeated, since the list follows anyway.
func (m *Machine) scout(c *client, p Packet) {
	r, f := c.round, p.Flow
	named := f.Protocol == UDP && p.Kind != Inbound || f.IsPing() || p.Kind == MidStream
	if r == nil || !named || len(r.scouted) >= maxScouts || slices.Contains(r.scouted, f) {
		return
	}
	r.scouted = append(r.scouted, f)
	for _, id := range sorted(c.asks) {
		if m.isCandidate(id, c.address) {
			m.send(id, Message{Query: &f})
		}
	}
}

// Looked delivers the answer to one of Output.Look.
func (m *Machine) Looked(now time.Time, l Lookup, owned bool) {
	m.now = now
	if l.For == m.self.ID {
		m.verdict(l.For, Verdict{l.Flow, owned})
	} else {
		m.send(l.For, Message{Verdict: &Verdict{l.Flow, owned}})
	}
}

func (m *Machine) verdict(from addr.NodeID, v Verdict) {
	c := m.clients[ClientOf(v.Flow.Client)]
	if c == nil {
		return
	}
	switch {
	case c.queries[v.Flow] == nil:
		// A scout's verdict stands until the list that is still to come from there.
		if v.Owned && c.round != nil && c.asks[from] != nil && c.forwards[v.Flow] == 0 && slices.Contains(c.round.scouted, v.Flow) {
			m.learn(c, v.Flow, from)
			m.placeHeld(c)
		}
	case v.Owned && from == m.self.ID:
		delete(c.queries, v.Flow)
		m.sift(c, func(p Packet) bool { return p.Flow == v.Flow })
	case v.Owned && m.counts(from):
		delete(c.queries, v.Flow)
		m.learn(c, v.Flow, from)
		m.placeHeld(c)
	case from == m.self.ID && !c.settled:
		delete(c.queries, v.Flow)
		m.beginRound(c)
		m.scout(c, Packet{Flow: v.Flow, Kind: MidStream})
	default:
		c.queries[v.Flow].denied[from] = true
	}
	m.advance(c)
}

func (m *Machine) repeatQueries(c *client) {
	if len(c.queries) == 0 {
		return
	}
	var orphans map[Flow]bool
	for f, q := range c.queries {
		if c.forwards[f] != 0 {
			delete(c.queries, f)
			continue
		}
		if q.denied[m.self.ID] && m.repeatQuery(c, f, q) {
			delete(c.queries, f)
			put(&orphans, f, true)
		}
	}
	if orphans == nil {
		return
	}
	m.sift(c, func(p Packet) bool {
		if orphans[p.Flow] && p.Kind == MidStream {
			m.out.Refuse = append(m.out.Refuse, p)
		}
		return orphans[p.Flow]
	})
}

// repeatQuery reports whether no gateway is left to wait for.
func (m *Machine) repeatQuery(c *client, f Flow, q *query) bool {
	// A daemon that has just started may not have met the owner yet.
	over := m.reached(&c.due, m.started.Add(Grace))
	for _, id := range sorted(m.peers) {
		if !m.counts(id) || q.denied[id] {
			continue
		}
		if q.asked[id] == nil {
			q.asked[id] = &repeater{}
		}
		if m.due(&c.due, q.asked[id], slowRetry, id) {
			m.send(id, Message{Query: &f})
		}
		limit := courtesy
		if m.isCandidate(id, c.address) {
			limit = m.patience(id)
		}
		over = m.reached(&c.due, q.began.Add(limit)) && over
	}
	return over
}
