package owner

import (
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// This file keeps track of the clients for which this gateway is a candidate.

// Surveyed delivers the clients that Output.Survey asked for.
func (m *Machine) Surveyed(now time.Time, clients []netip.Addr) {
	m.now = now
	for _, address := range clients {
		if c := m.client(address); c != nil {
			m.stand(c)
			m.advance(c)
		}
	}
	m.surveyed = true
}

// Moved says that a client has changed routers, and which gateways are nearest
// to the old one and to the new one.
func (m *Machine) Moved(now time.Time, address netip.Addr, from, to []addr.NodeID) {
	m.Suspect(now, address, from)
	c := m.clients[address]
	left := slices.Contains(from, m.self.ID) && !slices.Contains(to, m.self.ID)
	if left && m.surveyed && (c == nil || !c.candidate) {
		m.resign(address) // the others suspect us now
	}
	if c == nil || len(to) == 0 {
		return
	}
	// A router may well use a gateway that is not its nearest.
	if c.away = !slices.Contains(to, m.self.ID) && (c.away || !slices.Equal(from, to)); c.away {
		m.linger(c, to[0])
	}
	c.absent = false
	m.advance(c)
}

func (m *Machine) stand(c *client) {
	c.candidate = true
	for _, p := range m.peers {
		delete(p.untold, c.address)
	}
}

// leaving reports whether only its remaining flows keep this gateway a candidate.
func (c *client) leaving() bool {
	return c.candidate && c.exposed == nil && c.round == nil && (!c.settled || c.away)
}

// planAudit sees to it that the end of those flows is noticed. The kernel does
// not tell of it. Absent clients are left to Sweep.
func (m *Machine) planAudit(c *client) {
	if c.leaving() && !c.absent && m.auditAt.IsZero() {
		m.auditAt = m.now.Add(auditEvery)
		m.reached(&m.wake, m.auditAt)
	}
}

// beginAudit lists all those clients at once, which is one pass for the kernel.
func (m *Machine) beginAudit() {
	if m.auditAt.IsZero() || !m.reached(&m.wake, m.auditAt) {
		return
	}
	m.auditAt, m.audited = time.Time{}, m.now
	var due []netip.Addr
	for address, c := range m.clients {
		if c.auditing = c.leaving() && !c.absent; c.auditing {
			due = append(due, address)
		}
	}
	slices.SortFunc(due, netip.Addr.Compare)
	for _, address := range due {
		m.list(m.clients[address])
		m.planAudit(m.clients[address])
	}
}

// audit resigns if a listing shows that no flow is left, and that none can start.
func (m *Machine) audit(c *client, own []Claim) {
	if c.auditing && !m.auditAt.IsZero() {
		if at := m.now.Add(min(auditShare*m.now.Sub(m.audited), Refresh)); at.After(m.auditAt) {
			m.auditAt = at
		}
	}
	c.auditing = false
	if len(own) > 0 {
		m.stand(c)
		return
	}
	if !c.leaving() || c.settled && m.now.Sub(c.settledAt) < dwell {
		return
	}
	if c.settled {
		m.setSettled(c, false)
		m.linger(c, 0)
	}
	if m.setPins(c, nil); c.done < c.closedAt {
		m.list(c)
		return
	}
	c.candidate = false
	m.resign(c.address)
}

func (m *Machine) resign(client netip.Addr) {
	for _, id := range sorted(m.peers) {
		if p := m.peers[id]; p.listens {
			put(&p.untold, client, true)
			m.repeatCandidacy(p)
		}
	}
}
