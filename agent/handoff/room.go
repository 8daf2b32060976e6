package handoff

import (
	"cmp"
	"slices"
	"time"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

const (
	// lastCall is how long a client has to answer before it counts as absent.
	// An access point holds frames for a sleeping one until its next beacons.
	lastCall = doubtCount*doubtGap + time.Second
	// callGap spreads the probes of a call over answerWait.
	callGap = 200 * time.Millisecond
	// absentFor is how long that verdict stands, since we see none of a client's data.
	absentFor = 10 * time.Second
	// listedFor outlasts two polls of the radio.
	listedFor = 11 * time.Second
	// A client that is gone within shortStay has not earned its token back after all.
	shortStay = 2 * time.Minute
	// rollSize is how many clients one roll call probes.
	rollSize = 32
)

// Refusal says why a station was not given a lease.
type Refusal uint8

// The refusals.
const (
	// Full is a router with access.max_clients, all of them present.
	Full Refusal = iota
	// Churn is a router that has had too many newcomers that did not stay.
	Churn
	// OverShare is a station that has too many addresses, or changes them too often.
	OverShare
	// NoSubnet is a mesh whose IPv6 prefix is used up. The station still gets IPv4.
	NoSubnet
	// Forged is a MAC that shows on one network while its client still answers on another.
	Forged
)

// presence is what shows whether a client is still there.
type presence struct {
	since, shownAt, calledAt, listedAt time.Time
	// paid says that the client's next new lease is paid for.
	paid bool
	// provenAt is from when an answer earns the router its token back, until one has.
	provenAt time.Time
}

func (c *client) listed(now time.Time) bool { return now.Sub(c.listedAt) < listedFor }

func (c *client) absent(now time.Time) bool {
	silent := now.Sub(c.calledAt)
	return c.claim.Away || c.claim.Idle || !c.listed(now) && c.calledAt.After(c.shownAt) && silent >= lastCall && silent < absentFor
}

// call probes a client, to learn whether it is there.
func (c *client) call(now time.Time) {
	c.calledAt, c.doubts = now, burst{left: doubtCount, gap: callGap, at: now}
}

// welcome is track for a client that shows or asks for a lease. One that has
// none pays first, so that made-up MACs take up no memory.
func (m *Machine) welcome(now time.Time, l wire.Client) *client {
	c := m.clients[l.MAC]
	pays := len(m.view.Claims(l.MAC)) == 0 && (c == nil || !c.paid)
	if pays && !m.afford(now, l.Station()) {
		return nil
	}
	if c = m.track(now, l.MAC); c != nil {
		c.paid = c.paid || pays
	}
	return c
}

// fits reports whether a further claim fits, if need be in place of an absent
// client's. New leases stop at access.max_clients, and clients that roam in at twice that.
func (m *Machine) fits(now time.Time, l wire.Client) (Refusal, bool) {
	limit, station := m.settings.Access.MaxClients, l.Station()
	ofStation := func(c *client) bool { return c.claim.Station() == station }
	if len(m.view.Claims(l.MAC)) > 0 {
		limit *= 2
	} else if len(m.view.Station(station)) >= lease.PerStation && !m.evict(now, ofStation) {
		m.rollCall(now, ofStation)
		return OverShare, false
	}
	anyone := func(*client) bool { return true }
	fits := m.claims < limit || m.evict(now, anyone)
	if m.claims >= limit*3/4 && now.Sub(m.calledAt) >= lastCall { // ahead of need
		m.calledAt = now
		m.rollCall(now, anyone)
	}
	return Full, fits
}

func (m *Machine) claimed(keep func(*client) bool) []*client {
	return slices.DeleteFunc(slices.Clone(m.agenda), func(c *client) bool { return c.claim == nil || !keep(c) })
}

// evict ends the lease of the absent client that stayed for the shortest time.
// A random MAC is soon gone, whereas one that was here for long may only be fast asleep.
func (m *Machine) evict(now time.Time, among func(*client) bool) bool {
	absent := m.claimed(func(c *client) bool { return among(c) && c.absent(now) })
	if len(absent) == 0 {
		return false
	}
	m.release(now, slices.MinFunc(absent, func(a, b *client) int { return cmp.Compare(a.shownAt.Sub(a.since), b.shownAt.Sub(b.since)) }))
	return true
}

// release ends a lease, whose client is not to be taken up again as one in range.
func (m *Machine) release(now time.Time, c *client) {
	if c.provenAt.IsZero() && now.Sub(c.since) < shortStay {
		m.shares.recharge(now)
	}
	m.withdraw(m.track(now, c.mac))
	c.heardAt, c.offered = time.Time{}, nil
}

// rollCall probes the clients that we have known nothing of for longest.
func (m *Machine) rollCall(now time.Time, among func(*client) bool) {
	unknown := m.claimed(func(c *client) bool {
		return among(c) && !c.listed(now) && !c.absent(now) && now.Sub(c.calledAt) >= lastCall
	})
	sorted.InPlace(unknown, func(a, b *client) int { return cmp.Or(a.calledAt.Compare(b.calledAt), a.shownAt.Compare(b.shownAt)) })
	for _, c := range unknown[:min(len(unknown), rollSize)] {
		m.track(now, c.mac).call(now)
	}
}

// prove probes a newcomer once, if the router needs its token back.
func (m *Machine) prove(now time.Time, c *client) time.Time {
	if now.Before(c.provenAt) {
		return c.provenAt
	}
	if c.claim != nil && c.calledAt.Before(c.provenAt) && m.shares.pressed(now) {
		c.call(now)
	}
	return time.Time{}
}

// waiting is work that waits for the answers to probes or bids.
type waiting struct {
	at      time.Time
	station addr.MAC
	do      func(time.Time)
}

// later reports false if the station, or all together, have too much waiting.
func (m *Machine) later(at time.Time, station addr.MAC, do func(time.Time)) bool {
	const most, mostOfStation = 1024, 2 * lease.PerStation
	own := 0
	for _, w := range m.waiting {
		if w.station == station {
			own++
		}
	}
	if own >= mostOfStation || len(m.waiting) >= most {
		return false
	}
	place := len(m.waiting)
	for place > 0 && m.waiting[place-1].at.After(at) {
		place--
	}
	m.waiting = slices.Insert(m.waiting, place, waiting{at, station, do})
	return true
}
