package discovery

import (
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	maxQuestions = 32
	// A browser asks at least once an hour (RFC 6762, 5.2), and is told of changes meanwhile.
	// Any other question waits only for the catalogues that it needs.
	browsing = 65 * time.Minute
	waiting  = 10 * time.Second

	maxPayload = 1472
	// plainTTL is for a resolver that hears no goodbyes (RFC 6762, 6.7).
	plainTTL = 10 * time.Second
)

// asking is a question that a client has put.
type asking struct {
	until time.Time
	// plain is the socket of a resolver that knows no mDNS, with its query's ID and spelling.
	plain netip.AddrPort
	id    uint16
	asked question
}

// typesOf returns the listed types whose catalogues may answer a folded question.
func (m *Machine) typesOf(q question) []wire.ServiceType {
	_, parent := q.name.cut()
	switch {
	case q.kind == kindPTR && q.name == allTypes, q.kind == kindA && parent == nameOf("local"):
		return m.cfg.Types
	case q.kind == kindPTR:
		parent = browsed(q.name)
	}
	if t, listed := m.types[parent]; listed {
		return []wire.ServiceType{t}
	}
	return nil
}

func (m *Machine) asked(now time.Time, c *client, from netip.AddrPort, query message) {
	for _, spelt := range query.questions[:min(len(query.questions), maxQuestions)] {
		q, a := question{spelt.name.folded(), spelt.kind}, asking{until: now.Add(waiting)}
		if len(m.typesOf(q)) == 0 {
			continue
		}
		if from.Port() != Port {
			a.plain, a.id, a.asked = from, query.id, spelt
		} else if q.kind == kindPTR {
			a.until = now.Add(browsing)
		}
		m.remember(c, q, a)
		m.respond(c, q, a, m.directory, query.records)
	}
}

func (m *Machine) remember(c *client, q question, a asking) {
	old, known := c.questions[q]
	switch {
	case !known && len(c.questions) >= maxQuestions:
		m.out.Count("discovery_refused")
	case c.questions == nil:
		c.questions = map[question]asking{}
		fallthrough
	case old.until.Before(a.until):
		c.questions[q], m.stale = a, m.stale || !known
	}
}

// respond answers from the entries that the client may reach, but for the records that it says it has.
func (m *Machine) respond(c *client, q question, a asking, entries []entry, known []record) {
	for _, e := range entries {
		rr, answers := e.answer(q)
		if !answers || !m.sees(c, e) || slices.ContainsFunc(known, rr.isKnownAs) {
			continue
		}
		known = append(slices.Clip(known), rr) // services share their host's address, and their type
		records := []record{rr}
		if rr.kind != kindA && q.name != allTypes {
			records = append(records, slices.DeleteFunc(e.details(), func(other record) bool { return other == rr })...)
		}
		m.emit(c, a, records)
	}
}

func (rr record) isKnownAs(known record) bool {
	return known.kind == rr.kind && known.name.folded() == rr.name.folded() && known.ttl > rr.ttl/2 &&
		known.target.folded() == rr.target.folded() && known.port == rr.port && known.data == rr.data
}

func (m *Machine) sees(c *client, e entry) bool {
	return e.client != c.lease.MAC && m.cfg.Reaches(c.lease.Network, e.lease.Network)
}

// emit sends an answer and its additional records. If those do not fit, the last, a long text, follows alone.
func (m *Machine) emit(c *client, a asking, records []record) {
	reply, to := message{response: true, answers: 1, records: records}, everyone
	if a.plain.IsValid() {
		reply.id, reply.questions, to = a.id, []question{a.asked}, a.plain
		for i := range records {
			records[i].ttl = plainTTL
		}
	}
	packet := reply.pack()
	if last := len(records) - 1; len(packet) > maxPayload && last > 0 {
		if m.emit(c, a, records[:last]); !a.plain.IsValid() {
			m.emit(c, a, records[last:])
		}
		return
	}
	m.out.Count("discovery_answers")
	m.out.Emit(c.lease, to, packet)
}

// show brings the directory up to date, and tells the clients whose questions that concerns.
func (m *Machine) show() {
	old := m.directory
	m.directory = m.list()
	came, went := missing(m.directory, old), missing(old, m.directory)
	if len(came)+len(went) == 0 {
		return
	}
	for _, c := range m.clients {
		if !c.leftAt.IsZero() {
			continue
		}
		for q, a := range c.questions {
			if q.kind == kindPTR && !a.plain.IsValid() {
				m.sayGoodbye(c, q, went)
			}
			m.respond(c, q, a, came, nil)
		}
	}
}

func (m *Machine) sayGoodbye(c *client, q question, went []entry) {
	for _, e := range went {
		rr, answered := e.answer(q)
		if answered && m.sees(c, e) && !slices.ContainsFunc(m.directory, func(other entry) bool {
			still, _ := other.answer(q)
			return still == rr && m.sees(c, other)
		}) {
			rr.ttl = 0
			m.emit(c, asking{}, []record{rr})
		}
	}
}

// missing returns those of the entries that are not among the others.
func missing(entries, others []entry) []entry {
	among := make(map[entry]bool, len(others))
	for _, e := range others {
		among[e] = true
	}
	return slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return among[e] })
}

// handOver tells a client's next router what it browses for, since it may not ask again for an hour.
func (m *Machine) handOver(c *client, to addr.NodeID) {
	b := wire.Browser{Client: c.lease.MAC}
	for q, a := range c.questions {
		if types := m.typesOf(q); q.kind == kindPTR && !a.plain.IsValid() && len(types) == 1 && !slices.Contains(b.Types, types[0]) {
			b.Types = append(b.Types, types[0])
		}
	}
	if len(b.Types) > 0 {
		m.tell(to, wire.Discovery{Browser: &b})
	}
}

func (m *Machine) takeOver(now time.Time, b wire.Browser) {
	c := m.clients[b.Client]
	for _, t := range b.Types {
		if c != nil && c.leftAt.IsZero() && slices.Contains(m.cfg.Types, t) {
			q, a := question{local(string(t)), kindPTR}, asking{until: now.Add(browsing)}
			m.remember(c, q, a)
			m.respond(c, q, a, m.directory, nil)
		}
	}
}
