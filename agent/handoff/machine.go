// Package handoff decides when this router joins and leaves a client's data
// group, in each of the three access modes, and which DHCP requests it answers.
//
// The modes share one rule: a router takes a client by publishing a claim with
// the next turn, and the latest turn wins. They differ in what makes a router
// take a client, and in whether the loser may leave without asking. Each is a
// type behind the interface mode. Package lease says who has which address.
//
// It is pure. Events and the time go in, and actions come out through Output.
// After each batch of events the caller runs Tick, and again when Tick says.
package handoff

import (
	"container/heap"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// maxNearWait keeps a DHCP answer within a client's patience, whatever the backbone's queues.
	maxNearWait = time.Second
)

// Output carries the machine's actions. Its methods must not call the machine.
type Output interface {
	// Publish and Withdraw must show in the view by the time they return.
	Publish(wire.Record) bool
	Withdraw(addr.MAC)
	// Hurry tells a node of what was just published, ahead of the flood.
	Hurry(addr.NodeID)
	// Inquire asks for the lease of an address, if other nodes may know it. It then shows in the view.
	Inquire(now time.Time, a netip.Addr)
	// Tell sends updates to another router of some control groups.
	Tell(addr.NodeID, []wire.Update)
	// Announce says by gratuitous ARP, or its like in IPv6, that a gateway address is at this router.
	Announce(to addr.MAC, gateway netip.Addr)
	Advertise(Advert)
	Probe(Probe)
	// Refused says that a station was turned away at a limit.
	Refused(Refusal, addr.MAC)
}

// Probe is an ARP request or a neighbour solicitation for a client's address.
type Probe struct {
	To           addr.MAC
	Target, From netip.Addr
	// Overheard asks for the reply by broadcast, so that all routers in range hear it.
	Overheard bool
}

// Machine is one router's dealings with the clients around it.
type Machine struct {
	settings config.Settings
	plan     addr.Plan
	view     *linkstate.View
	book     *lease.Book
	out      Output
	mode     mode

	clients  map[addr.MAC]*client
	claims   int
	agenda   agenda
	searches searches
	shares   shares
	waiting  []waiting
	// crossing holds the last frame of each station that waits to change network.
	crossing map[addr.MAC]func(time.Time)
	// calledAt is when the last roll call began.
	calledAt time.Time
	// revision counts the changes to the mesh's claims.
	revision uint64
	// online says that there is a way to a gateway, and that it is not suspect.
	online bool
	// ipv6 says that clients are given it.
	ipv6 bool
	// nearWait is the longest that word from a router with the same clients in range takes.
	nearWait time.Duration
}

// New returns a machine for a router. The view must be that of a started node
// before any event is passed in.
func New(settings config.Settings, plan addr.Plan, view *linkstate.View, out Output) *Machine {
	m := &Machine{
		settings: settings, plan: plan, view: view, out: out,
		book: lease.NewBook(view, plan, settings.DHCP.Fixed), clients: map[addr.MAC]*client{}, crossing: map[addr.MAC]func(time.Time){},
		searches: searches{answered: map[addr.NodeID]uint32{}, probes: rate.NewLimiter(searchProbes, searchProbes)},
	}
	m.mode = map[config.Mode]mode{
		config.Associated: associated{common{m}},
		config.Steered:    &steered{common: common{m}, outbox: map[addr.NodeID][]wire.Update{}},
		config.Beacon:     &beacon{common: common{m}},
	}[settings.Access.Mode]
	return m
}

// Changed follows a change of the view.
func (m *Machine) Changed(now time.Time, change linkstate.Change) {
	if change.Topology || len(change.Nodes) > 0 {
		m.survey()
		m.surveyIPv6(now)
	}
	for _, id := range change.Nodes {
		m.answerSearch(now, id)
	}
	for _, mac := range change.Clients {
		m.follow(now, mac)
	}
	m.revision += uint64(len(change.Clients))
}

func (m *Machine) survey() {
	m.online = slices.ContainsFunc(m.view.Anycast(), func(p *linkstate.Peer) bool { return !p.Suspect })
	m.nearWait = 0
	for p := range m.view.Reachable() {
		if m.view.Near(p) && !p.Suspect {
			m.nearWait = max(m.nearWait, min(p.Wait(), maxNearWait))
		}
	}
}

// Updates takes what another router says in some control groups.
func (m *Machine) Updates(now time.Time, from addr.NodeID, updates []wire.Update) {
	for _, u := range updates {
		if u.Elsewhere {
			m.verify(now, u.Client)
			continue
		}
		if m.clients[u.Client] == nil && u.Bid == nil { // a bid can overtake its request
			continue
		}
		if c := m.track(now, u.Client); c != nil {
			m.mode.update(now, c, from, u)
		}
	}
}

// Tick does all that is due, and returns when it must run next.
func (m *Machine) Tick(now time.Time) time.Time {
	for len(m.waiting) > 0 && !m.waiting[0].at.After(now) {
		do := m.waiting[0].do
		m.waiting = slices.Delete(m.waiting, 0, 1)
		do(now)
	}
	for len(m.agenda) > 0 && !m.agenda[0].wake.After(now) {
		m.attend(now, m.agenda[0])
	}
	next := earliest(now.Add(time.Minute), m.mode.tick(now), m.search(now))
	if len(m.agenda) > 0 {
		next = earliest(next, m.agenda[0].wake)
	}
	if len(m.waiting) > 0 {
		next = earliest(next, m.waiting[0].at)
	}
	return next
}

// attend does what is due for one client, and puts it back on the agenda.
func (m *Machine) attend(now time.Time, c *client) {
	next := earliest(m.elect(now, c), m.mode.attend(now, c), m.expire(now, c), m.prove(now, c), m.advertise(now, c), m.repeat(now, c))
	if c.claim == nil {
		idle := c.heardAt.Add(m.memory())
		if c.idle && c.calm() { // a monitor at rest costs nothing, and one that forgets must be introduced again
			idle = idle.Add(refresh)
		}
		if !now.Before(idle) && c.request == nil {
			heap.Remove(&m.agenda, c.place)
			delete(m.clients, c.mac)
			return
		}
		next = earliest(next, idle)
	}
	if !next.After(now) {
		next = now.Add(time.Millisecond)
	}
	c.wake = next
	heap.Fix(&m.agenda, c.place)
}

// memory is how long a router remembers a client that it has no claim on.
func (m *Machine) memory() time.Duration {
	return max(5*m.settings.Handoff.IdleInterval, 10*time.Second)
}

// earliest ignores zero times.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
