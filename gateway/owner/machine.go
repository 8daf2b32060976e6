// Package owner decides which gateway translates each connection. It does no
// I/O: packets, messages and the time go in, and an Output comes out.
//
// A connection belongs to the gateway that first translated it. A gateway at
// which a client turns up asks the IGMG for that client's flows, and forwards
// them to their owners. With all answers in, the client is settled there: what
// is still unknown is new, and the kernel translates it unaided.
//
// That is sound because a client is settled with at most one gateway, and a
// gateway gives the client up before it lists its flows. Asks that cross are
// ordered as in Ricart and Agrawala's mutual exclusion. Only silence breaks the
// rule, and the double claims that can follow are judged when it ends.
//
// Each family has a machine of its own, since a gateway may carry only one.
//
// All gateways are asked, but only the candidates are waited for: those that may
// own one of the client's flows. candidates.go tells how they are known.
package owner

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// Machine is one gateway's part in the protocol.
type Machine struct {
	self    Gateway
	sticky  bool
	started time.Time
	now     time.Time
	wake    time.Time
	turn    uint64
	serial  uint64
	held    int // bytes
	heldBy  map[addr.MAC]int
	// surveyed is set once the flows that an earlier run left are known.
	surveyed bool
	// auditAt is the next audit, and audited the last.
	auditAt, audited time.Time

	peers   map[addr.NodeID]*member
	clients map[netip.Addr]*client
	// waiting holds the clients that have a timer running.
	waiting map[netip.Addr]*client
	out     Output
}

type client struct {
	address netip.Addr
	due     time.Time

	// candidate is set while this gateway may own one of the client's flows.
	candidate bool
	// exposed holds its ports to which this gateway's forwarded ports lead.
	exposed []port
	// closedAt is the first listing since the kernel stopped admitting its flows.
	closedAt listing
	// auditing is set while an audit's listing is under way.
	auditing bool
	// away is set once it has moved to a router near another gateway, and absent
	// while it is nowhere in the mesh.
	away, absent bool
	// stranded is set while an earlier run's forwarding names an owner not yet met.
	stranded bool

	settled   bool
	settledAt time.Time
	// taker is the gateway that last asked to have it settled.
	taker addr.NodeID
	// round is set while this gateway wants the client settled.
	round *round
	asks  map[addr.NodeID]*ask

	// lists holds the last answer of each gateway that had flows.
	lists    map[addr.NodeID]*list
	forwards map[Flow]addr.NodeID
	// review is when lists are refreshed, or dropped if the client is away.
	review time.Time
	// judgeAt is the listing of own flows that lists wait to be compared with.
	judgeAt listing
	// partial is set if they were last judged with a candidate's answer missing.
	partial bool

	deferred map[addr.NodeID]Ask
	answers  map[addr.NodeID]*answer
	pins     map[Flow]bool
	// shared holds the hosts that the client reaches through several gateways.
	shared []netip.Addr
	// split holds its UDP ports that have flows at several.
	split []uint16

	// One listing runs at a time. A second one may be wanted after it.
	begun, done, wanted listing

	held    []Packet
	queries map[Flow]*query
}

// listing numbers the times that a client's own flows are read from the kernel.
type listing uint64

// New starts a machine. The seed must differ from run to run, so that an answer
// to an earlier run matches no ask. With sticky, a client's new flows to a host
// go to the owner of its live ones to that host. Without, those from a port go
// to the owner of its live ones from that port.
func New(now time.Time, self Gateway, sticky bool, seed uint32) *Machine {
	return &Machine{
		self:    self,
		sticky:  sticky,
		started: now,
		serial:  uint64(seed) << 32,
		peers:   map[addr.NodeID]*member{},
		clients: map[netip.Addr]*client{},
		waiting: map[netip.Addr]*client{},
		out:     Output{Survey: true},
	}
}

// Receive handles a message from another gateway.
func (m *Machine) Receive(now time.Time, from addr.NodeID, message Message) {
	m.now = now
	switch {
	case message.Ask != nil:
		if c := m.client(message.Ask.Client); c != nil {
			m.turn, c.absent = max(m.turn, message.Ask.Turn), false
			if !message.Ask.Idle {
				m.peers[from].stands(c.address, message.Ask.Serial)
			}
			m.asked(c, from, *message.Ask)
			m.advance(c)
		}
	case message.Answer != nil:
		if c := m.clients[message.Answer.Client]; c != nil {
			m.answered(c, from, *message.Answer)
			m.advance(c)
		}
	case message.Query != nil:
		m.out.Look = append(m.out.Look, Lookup{*message.Query, from})
	case message.Verdict != nil:
		m.verdict(from, *message.Verdict)
	case message.Disown != nil:
		if c := m.clients[message.Disown.Client]; c != nil {
			m.setPins(c, nil) // or the next packet would start the lost flow again
		}
		for _, claim := range unpack(message.Disown.Client, message.Disown.Claims) {
			m.out.Forget = append(m.out.Forget, claim.Flow)
		}
	case message.Downloads != nil:
		m.noteDownloads(m.peers[from], *message.Downloads)
	case m.peers[from] != nil:
		m.hearCandidacy(m.peers[from], message)
	}
}

// Listed delivers the flows that Output.List asked for.
func (m *Machine) Listed(now time.Time, address netip.Addr, own []Claim) {
	m.now = now
	c := m.clients[address]
	if c == nil {
		return
	}
	c.done = c.begun
	if c.wanted > c.done {
		m.list(c)
	}
	m.audit(c, own)
	m.completeAnswers(c, own)
	if c.judgeAt != 0 && c.judgeAt <= c.done {
		c.judgeAt = 0
		m.judge(c, own)
	}
	m.advance(c)
}

// Next returns when Tick is due, or the zero time.
func (m *Machine) Next() time.Time { return m.wake }

// Tick runs the timers.
func (m *Machine) Tick(now time.Time) {
	m.now, m.wake = now, time.Time{}
	m.tendMembers()
	m.beginAudit()
	var due []netip.Addr
	for address, c := range m.waiting {
		if m.reached(&m.wake, c.due) {
			due = append(due, address)
		}
	}
	slices.SortFunc(due, netip.Addr.Compare)
	for _, address := range due {
		m.advance(m.clients[address])
	}
}

// Sweep forgets the idle clients that have left the mesh, once their flows have ended.
func (m *Machine) Sweep(now time.Time, present func(netip.Addr) bool) {
	m.now = now
	for _, p := range m.peers {
		maps.DeleteFunc(p.suspected, func(_ netip.Addr, until time.Time) bool { return now.After(until) })
		maps.DeleteFunc(p.downloads, func(_ Flow, told time.Time) bool { return now.Sub(told) > downloadMemory })
	}
	m.eachClient(func(c *client) {
		if c.absent = !present(c.address); !c.absent || c.round != nil || c.begun != c.done || len(c.held) > 0 {
			return
		}
		m.setSettled(c, false)
		m.setForwards(c, nil)
		m.setPins(c, nil)
		if c.lists, c.asks = nil, nil; c.candidate {
			m.list(c)
		}
	})
	for address, c := range m.clients {
		if c.absent && !c.candidate && c.begun == c.done && len(c.held) == 0 {
			delete(m.clients, address)
			delete(m.waiting, address)
		}
	}
}

// advance does all that is due for a client, and sets its timer.
func (m *Machine) advance(c *client) {
	c.due = time.Time{}
	if c.partial && c.judgeAt == 0 && m.awaited(c) == 0 {
		c.judgeAt = m.list(c)
	}
	m.settle(c)
	for _, id := range sorted(c.deferred) {
		if !m.mustDefer(c, id, c.deferred[id]) {
			m.asked(c, id, c.deferred[id])
		}
	}
	m.review(c)
	m.repeatAsks(c)
	m.repeatQueries(c)
	m.expireAnswers(c)
	m.planAudit(c)
	if c.due.IsZero() {
		delete(m.waiting, c.address)
		return
	}
	m.waiting[c.address] = c
	m.reached(&m.wake, c.due)
}

// reached reports whether t has come, and otherwise sets timer no later than t.
func (m *Machine) reached(timer *time.Time, t time.Time) bool {
	if !m.now.Before(t) {
		return true
	}
	if timer.IsZero() || t.Before(*timer) {
		*timer = t
	}
	return false
}

// client returns nil at the limit.
func (m *Machine) client(address netip.Addr) *client {
	if m.clients[address] == nil && len(m.clients) < MaxClients {
		m.clients[address] = &client{address: address}
	}
	return m.clients[address]
}

// list returns the number of a listing that starts after this moment.
func (m *Machine) list(c *client) listing {
	c.wanted = c.begun + 1
	if c.begun == c.done {
		c.begun++
		m.out.List = append(m.out.List, c.address)
	}
	return c.wanted
}

// sorted fixes the order of messages, so that a simulation can be repeated.
func sorted[V any](m map[addr.NodeID]V) []addr.NodeID {
	if len(m) == 0 {
		return nil
	}
	return slices.Sorted(maps.Keys(m))
}
