package handoff

import (
	"container/heap"
	"net/netip"
	"time"

	"smesh/agent/quality"
	"smesh/shared/addr"
	"smesh/shared/wire"
)

// trackedPerClient bounds all clients in mind, served or only heard, as a
// multiple of access.max_clients.
const trackedPerClient = 4

// client is one that this router has a claim on, or has heard lately.
type client struct {
	mac     addr.MAC
	claim   *wire.Client // as published
	heardAt time.Time
	// network is the one on which all that we know of it was learnt.
	network string
	// leaseEnd is when our claim lapses unless the client is heard.
	leaseEnd    time.Time
	activeUntil time.Time
	meter       quality.Meter
	gradedAt    time.Time

	// announcements and doubts are gratuitous ARPs and probes still to be sent.
	announcements, doubts burst
	lostAt                time.Time
	// soughtUntil is how long the reply to a probe counts as an arrival.
	soughtUntil time.Time

	probedAt   time.Time
	unanswered int

	request     *election
	lastRequest requestID
	// bids are the last from other routers, in beacon mode.
	bids []bid
	// outrankedAt is when another router last took it, in beacon mode.
	outrankedAt time.Time
	advertising
	presence
	steering

	wake  time.Time
	place int
}

func (c *client) member() bool { return c.claim != nil && !c.claim.Away }

// burst is a run of repeats.
type burst struct {
	left int
	gap  time.Duration
	at   time.Time
}

func (b *burst) due(now time.Time) bool {
	if b.left == 0 || now.Before(b.at) {
		return false
	}
	b.left, b.at = b.left-1, now.Add(b.gap)
	return true
}

func (b *burst) next() (at time.Time) {
	if b.left > 0 {
		at = b.at
	}
	return at
}

// track returns a client's state, and makes the next Tick attend to it. It
// returns nil at the limit, which leaves room for those with a lease.
func (m *Machine) track(now time.Time, mac addr.MAC) *client {
	c := m.clients[mac]
	if c == nil {
		limit := trackedPerClient * m.settings.Access.MaxClients
		if len(m.view.Claims(mac)) == 0 {
			limit /= 2
		}
		limit += 2 * crowd // those that have paid, and wait for an election or for room
		if _, own := m.ownClaim(mac); !own && (len(m.clients) >= limit || !mac.IsStation()) {
			m.out.Refused(Full, mac)
			return nil
		}
		c = &client{mac: mac, heardAt: now, presence: presence{since: now, shownAt: now}}
		if lease, leased := m.view.Lease(mac); leased {
			c.network = lease.Network
		}
		m.clients[mac] = c
		heap.Push(&m.agenda, c)
	}
	c.wake = now
	heap.Fix(&m.agenda, c.place)
	return c
}

// gateway returns the address that a client sends through.
func (m *Machine) gateway(c *wire.Client) netip.Addr {
	if c.Static {
		return m.plan.Service()
	}
	return addr.Gateway(c.Address)
}

// agenda orders clients by when they need attention.
type agenda []*client

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].wake.Before(a[j].wake) }

func (a agenda) Swap(i, j int) {
	a[i], a[j] = a[j], a[i]
	a[i].place, a[j].place = i, j
}

func (a *agenda) Push(x any) {
	if c, ok := x.(*client); ok {
		c.place, *a = len(*a), append(*a, c)
	}
}

func (a *agenda) Pop() any {
	last := len(*a) - 1
	(*a)[last], *a = nil, (*a)[:last]
	return nil
}
