package handoff

import (
	"encoding/binary"
	"hash/fnv"
	"net/netip"
	"time"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// offerTime is how long an address is kept for a client that has not confirmed it.
	offerTime = 10 * time.Second
	// claimWait, or the near routers' round trip if longer, lets a rival's claim arrive before we answer.
	claimWait = 30 * time.Millisecond
)

// handling is how a router deals with a DHCP message.
type handling uint8

const (
	ignore handling = iota
	// answer takes the client, and confirm only answers for the router that serves it.
	answer
	confirm
	// compete answers if this router wins the election.
	compete
	// offer confirms unless a router that goes before this one has bid too.
	offer
)

type requestID struct {
	xid  uint32
	kind lease.RequestKind
}

// election picks one of the routers that heard a request to answer it.
type election struct {
	lease.Request
	about wire.Client
	at    time.Time
	// turn is the next turn when the request came. It moves if anyone claims the client.
	turn    uint32
	claimed bool
	address netip.Addr
}

// Request takes a DHCP message.
func (m *Machine) Request(now time.Time, r lease.Request) {
	about, sure := m.book.Whose(r)
	if sure {
		m.serve(now, about, r, true)
	} else if r.Kind != lease.Decline && r.Kind != lease.Release {
		m.ifSilent(now, about, func(now time.Time, silent bool) {
			if !silent {
				about = m.book.Apart(r)
			}
			m.serve(now, about, r, true)
		})
	}
}

// serve deals with a request about a lease. A patient one waits for a roll call to make room.
func (m *Machine) serve(now time.Time, about wire.Client, r lease.Request, patient bool) {
	_, leased := m.view.Lease(about.MAC)
	if !leased && (r.Kind == lease.Decline || r.Kind == lease.Release) || r.Kind == lease.Solicit && len(m.view.Station(r.MAC)) > 0 {
		return
	}
	c := m.welcome(now, about)
	if c == nil {
		return
	}
	if c.heardAt, c.shownAt = now, now; !leased {
		if why, ok := m.fits(now, about); !ok {
			if !patient || !m.later(now.Add(lastCall), r.MAC, func(now time.Time) {
				m.serve(now, m.book.Apart(r), r, false)
			}) {
				m.out.Refused(why, r.MAC)
			}
			return
		}
	}
	id := requestID{r.XID, r.Kind}
	repeated := c.lastRequest == id
	c.lastRequest = id
	switch how := m.mode.request(now, c, r, repeated); {
	case r.Kind == lease.Decline || r.Kind == lease.Release:
		m.giveBack(now, c, r, how)
	case how == answer || how == confirm:
		if a, ok := m.grant(now, c, about, r, how == answer); ok {
			r.Answer(a)
		}
	case how == offer:
		m.bid(now, c, about, r)
	case how == compete && (c.request == nil || c.request.Kind == lease.Solicit && r.Kind != lease.Solicit):
		c.request = &election{Request: r, about: about, at: now.Add(m.lot(c.mac)), turn: m.view.NextTurn(c.mac)}
		if !m.online { // after those that are
			c.request.at = c.request.at.Add(time.Second / 4)
		}
	}
}

// amongOthers is the handling on a medium where other routers hear the request too.
func (m *Machine) amongOthers(c *client, r lease.Request, repeated bool) handling {
	_, served := m.serving(c.mac)
	switch home := m.home(r.MAC); {
	case r.Kind == lease.Decline || r.Kind == lease.Release: // for whoever has a claim
		return confirm
	case m.leads(c) || r.Direct || !served && home == m.view.Self():
		return answer
	case home == nil || repeated: // a repeat shows that the serving router does not hear the client
		return compete
	}
	return ignore
}

// lot is this router's wait before it acts for a client that several routers
// hear and none serves. The first claim then stops the others. Over a slow
// backbone more of them claim, and the ranking of claims settles that.
func (m *Machine) lot(mac addr.MAC) time.Duration {
	const longest = 120
	h := fnv.New32a()
	_, _ = h.Write(binary.BigEndian.AppendUint64(mac[:], uint64(m.view.Self().ID)))
	return time.Duration(h.Sum32()%longest) * time.Millisecond
}

func (m *Machine) elect(now time.Time, c *client) time.Time {
	e := c.request
	if e == nil {
		return time.Time{}
	}
	if now.Before(e.at) {
		return e.at
	}
	c.request = nil
	if e.claimed {
		if m.leads(c) {
			e.Answer(e.address)
		}
		return time.Time{}
	}
	if m.view.NextTurn(c.mac) != e.turn {
		return time.Time{}
	}
	a, ok := m.grant(now, c, e.about, e.Request, true)
	if ok {
		e.claimed, e.address, e.at, c.request = true, a, now.Add(max(claimWait, m.nearWait)), e
		return e.at
	}
	return time.Time{}
}

// grant finds the answer to a request, and reports false if there is none to
// give. Even a refusal claims the client, for the address that it will be
// offered next, so that only one router refuses.
func (m *Machine) grant(now time.Time, c *client, about wire.Client, r lease.Request, mayTake bool) (netip.Addr, bool) {
	granted, ok := m.book.Grant(about, r)
	if !ok {
		return netip.Addr{}, false
	}
	a := granted.Address
	held, leased := m.view.Lease(c.mac)
	refused := r.Kind == lease.Confirm && a != r.Address
	if refused && leased && held.Address != r.Address && !held.Static && m.leads(c) {
		return netip.Addr{}, true // it asks for another's address, and keeps its own
	}
	same := leased && held.Address == a && !held.Static
	if same && !m.leads(c) && !held.Only6.IsValid() { // a move costs nothing, so it changes nothing
		granted = *held.Client
	}
	switch {
	case same && m.leads(c):
		if !sameLease(*c.claim, granted) && (!costs(*c.claim, granted) || m.afford(now, r.MAC)) {
			m.amend(c, func(claim *wire.Client) {
				claim.Name, claim.Device, claim.ID = granted.Name, granted.Device, granted.ID
				claim.Only6, claim.Idle = granted.Only6, granted.Idle
			})
		}
	case same && !mayTake:
	case !m.take(now, c, granted, wire.ReasonDHCP):
		return a, false
	case same:
		m.mode.announce(now, c)
	case !leased:
		c.leaseEnd = now.Add(offerTime)
	}
	if refused {
		return netip.Addr{}, true
	}
	if r.Kind != lease.Discover {
		c.leaseEnd = now.Add(m.settings.DHCP.LeaseTime)
	}
	return a, true
}

// giveBack ends a lease at its own client's word.
func (m *Machine) giveBack(now time.Time, c *client, r lease.Request, how handling) {
	held, _ := m.view.Lease(c.mac)
	if held.Address != r.Address || (c.claim == nil && how != answer) {
		return
	}
	if r.Kind == lease.Release {
		m.release(now, c)
		return
	}
	// The next address is claimed at once, which is how all routers learn to offer it.
	next := *held.Client
	if a, ok := m.book.After(next); ok {
		next.Address, next.Static = a, false
		m.take(now, c, next, wire.ReasonDHCP)
	}
}
