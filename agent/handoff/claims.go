package handoff

import (
	"time"

	"smesh/agent/quality"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// A station forgets its gateway when it roams, and misses a single reply
	// that comes too early.
	announceCount = 5
	announceGap   = 20 * time.Millisecond

	// These wait for the client, on its own link, and a late answer still counts.
	doubtCount = 3
	doubtGap   = 40 * time.Millisecond
	// doubtPause keeps two routers that both hear a client from fighting over it.
	doubtPause = 10 * time.Millisecond

	// hurriedGateways is how many of the nearest hear of a move ahead of the flood.
	hurriedGateways = 4

	// A client's quality is flooded only when it has moved, and seldom.
	gradeStep  = 15
	gradePause = 30 * time.Second
)

func (m *Machine) ownClaim(mac addr.MAC) (*wire.Client, bool) {
	for _, claim := range m.view.Claims(mac) {
		if claim.Router == m.view.Self() {
			return claim.Client, true
		}
	}
	return nil, false
}

// serving returns the best member of a client's data group, if it has one.
func (m *Machine) serving(mac addr.MAC) (linkstate.Claim, bool) {
	best, ok := m.view.Lease(mac)
	return best, ok && best.Router.Reachable && !best.Away
}

// leads is false until follow has adopted an earlier run's claim. A registrar can hand
// one back in the same letter that answers a waiting frame.
func (m *Machine) leads(c *client) bool {
	best, ok := m.serving(c.mac)
	return ok && c.claim != nil && best.Router == m.view.Self()
}

// arrive takes a client that has shown itself here, unless we serve it already.
func (m *Machine) arrive(now time.Time, c *client, lease wire.Client, reason wire.Reason) {
	if !m.leads(c) || c.claim.Address != lease.Address || !sameUse(*c.claim, lease) {
		m.take(now, c, lease, reason)
	}
}

// take joins a client's data group with the next turn.
func (m *Machine) take(now time.Time, c *client, lease wire.Client, reason wire.Reason) bool {
	held, leased := m.view.Lease(c.mac)
	if m.view.Blocked(lease.Station()) {
		return false
	}
	if (!leased || costs(*held.Client, lease)) && !c.paid && !m.afford(now, lease.Station()) {
		return false
	}
	if c.claim == nil {
		if why, ok := m.fits(now, lease); !ok {
			m.out.Refused(why, lease.Station())
			return false
		}
	}
	former := m.view.DataGroup(c.mac)
	lease.Turn, lease.Reason, lease.Away = m.view.NextTurn(c.mac), reason, false
	lease.Subnet = m.subnet(now, c, lease)
	lease.Quality, c.gradedAt = quality.Score(c.meter.Metric()), time.Time{}
	if !m.publish(c, lease) {
		m.out.Refused(Full, lease.Station())
		return false
	}
	if c.paid, c.shownAt = false, now; !leased {
		c.since, c.provenAt = now, now.Add(proofTime)
	}
	c.leaseEnd, c.doubts, c.unanswered = now.Add(m.settings.DHCP.LeaseTime), burst{}, 0
	c.leave, c.joinAt, c.reluctant = 0, time.Time{}, false
	for _, old := range former {
		m.out.Hurry(old.Router.ID)
	}
	if len(former) > 0 {
		gateways := m.view.Anycast()
		for _, gateway := range gateways[:min(len(gateways), hurriedGateways)] {
			m.out.Hurry(gateway.ID)
		}
	}
	if reason != wire.ReasonDHCP {
		m.mode.announce(now, c)
	}
	if reason != wire.ReasonStation {
		m.bringAlong(now, c)
	}
	if !leased && lease.Static {
		m.replaceOwn(now, lease)
	}
	return true
}

// costs reports whether a change must be paid for. A lease that began in IPv6 is taken up free of charge.
func costs(held, wanted wire.Client) bool {
	return held.Network != wanted.Network || !sameLease(held, wanted) && !held.Only6.IsValid()
}

// sameLease compares what a client can change by asking.
func sameLease(a, b wire.Client) bool {
	return a.Address == b.Address && a.Static == b.Static && a.Name == b.Name && a.Device == b.Device && a.ID == b.ID && sameUse(a, b)
}

// sameUse compares how far a client has taken up its lease.
func sameUse(a, b wire.Client) bool { return a.Only6 == b.Only6 && a.Idle == b.Idle }

func (m *Machine) publish(c *client, claim wire.Client) bool {
	claim.NameTurn = m.book.NameTurn(claim)
	if !m.out.Publish(wire.Record{Client: &claim}) {
		return false
	}
	if c.claim == nil {
		m.claims++
	}
	c.claim = &claim
	return true
}

// amend changes our claim and keeps its turn.
func (m *Machine) amend(c *client, change func(*wire.Client)) {
	claim := *c.claim
	change(&claim)
	m.publish(c, claim)
}

func (m *Machine) withdraw(c *client) {
	if c.claim != nil {
		m.out.Withdraw(c.mac)
		c.claim, c.announcements, c.leave, c.monitors = nil, burst{}, 0, nil
		m.claims--
	}
}

// doubt asks the client itself whether it is still here. Only the router that
// it is associated with can hear the answer, so the truth wins whatever order
// the claims came in, as after a quick A-B-A.
func (m *Machine) doubt(now time.Time, c *client) {
	c.doubts = burst{left: doubtCount, gap: doubtGap, at: now}
	if now.Sub(c.lostAt) < time.Second {
		c.doubts.at = now.Add(doubtPause)
	}
	c.lostAt, c.heardAt = now, now
}

// follow acts on a change in the claims on a client.
func (m *Machine) follow(now time.Time, mac addr.MAC) {
	own, claimed := m.ownClaim(mac)
	var c *client
	if claimed || m.clients[mac] != nil {
		c = m.track(now, mac)
		c.paid = c.paid && len(m.view.Claims(mac)) == 0 // by another router
	}
	if claimed && c.claim == nil { // an earlier run's
		c.claim, c.leaseEnd = own, now.Add(m.settings.DHCP.LeaseTime)
		m.claims++
	}
	if claimed && c.member() && m.view.Blocked(own.Station()) { // its address and name are kept for it
		m.amend(c, func(claim *wire.Client) { claim.Away = true })
	}
	if lease, ok := m.view.Lease(mac); ok {
		m.followNetwork(now, c, lease)
		m.settleAddress(lease)
		m.settleSubnet(now, lease)
		if c == nil && !lease.Away && !lease.Router.Reachable {
			m.mode.orphaned(now, lease.Address)
		}
	}
	if best, _ := m.view.Lease(mac); claimed && c.claim != nil && best.Router != m.view.Self() {
		// A rival may have copied the lease from before the client took up its address.
		if !c.member() || c.claim.Only6.IsValid() || !best.Only6.IsValid() || !m.take(now, c, *c.claim, wire.ReasonDHCP) {
			m.mode.outranked(now, c, best)
		}
	}
}

// settleAddress gives up those of our leases that lose a collision near one.
func (m *Machine) settleAddress(near linkstate.Claim) {
	for _, lease := range m.view.LeasesNear(near.Address) {
		if c := m.clients[lease.MAC]; c != nil && c.claim != nil && m.book.Beaten(*c.claim) {
			m.withdraw(c)
		}
	}
}

// repeat sends the announcements and probes that are due.
func (m *Machine) repeat(now time.Time, c *client) time.Time {
	if c.announcements.due(now) && m.mode.speaks(now, c) {
		if !c.claim.Only6.IsValid() {
			m.out.Announce(c.claim.Station(), m.gateway(c.claim))
		}
		if c.claim.Subnet != 0 {
			m.out.Announce(c.claim.Station(), addr.Router)
		}
	}
	if lease, ok := m.view.Lease(c.mac); c.doubts.due(now) && ok {
		m.out.Probe(m.probe(lease.Client, beat{}))
	}
	return earliest(c.announcements.next(), c.doubts.next())
}

// expire ends a lease whose client has been silent for all of it and does not
// answer now. It also keeps the published quality roughly true.
func (m *Machine) expire(now time.Time, c *client) time.Time {
	if c.claim == nil {
		return time.Time{}
	}
	if !now.Before(c.leaseEnd.Add(lastCall)) {
		m.withdraw(c)
		return time.Time{}
	}
	score, old := quality.Score(c.meter.Metric()), c.claim.Quality
	if c.member() && score != old && (old == 0 || max(score, old)-min(score, old) >= gradeStep) && now.Sub(c.gradedAt) >= gradePause {
		c.gradedAt = now
		m.amend(c, func(claim *wire.Client) { claim.Quality = score })
	}
	if now.Before(c.leaseEnd) {
		return c.leaseEnd
	}
	if c.lostAt.Before(c.leaseEnd) {
		m.doubt(now, c)
	}
	return c.leaseEnd.Add(lastCall)
}
