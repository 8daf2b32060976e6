package handoff

import (
	"time"

	"smesh/agent/quality"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// leaveRetry is the least time between leave requests, which otherwise follow the round trip.
	leaveRetry = 30 * time.Millisecond
	// rankGap, or the near routers' round trip if longer, spaces the monitors' attempts to fill an empty data group.
	rankGap = 40 * time.Millisecond
	// contenders is how many of the best monitors may join a data group.
	contenders = 2
	// lowestQuick is the least metric at which a router takes a client that nobody serves.
	lowestQuick = 20
	// clearSteady is the least at which it takes one whose router is only suspect.
	// Retries then hide its loss, so it loses no packet that would merely be late.
	clearSteady = 70
	// awayIntervals is how many idle intervals of silence end a membership.
	awayIntervals = 10
)

// steering is a router's place in a client's control group. Of the states in
// SMesh's Fig. 4, a router is Monitoring without a claim, Handling with one,
// and RequestingToLeave while leave is set.
//
// Invariant: a member leaves only on an acknowledgement of its latest leave
// request, and only a Handling member gives one. So the last member stays.
type steering struct {
	beatAt, sampledAt time.Time
	quick             bool
	quickLeft         int
	waiting           bool
	probed            beat
	misses, graces    int
	// asked counts a monitor's own probes since it last heard the member's answered.
	asked int
	// onlineAt is the last heartbeat asked for by another router that has a gateway.
	onlineAt, elsewhereUntil time.Time

	// offered is the lease under which the client was last heard.
	offered  *wire.Client
	servedAt time.Time
	joinAt   time.Time
	// reluctant is set on losing the client, until that proves to have been right or the client comes nearer.
	reluctant bool

	leave   uint32
	leaveAt time.Time

	controlGroup
}

// steer runs Fig. 4 for one client.
func (m *steered) steer(now time.Time, c *client) time.Time {
	next := m.pace(now, c)
	best, served := m.serving(c.mac)
	if !served || m.relieves(now, c, best) {
		return earliest(next, m.fill(now, c))
	}
	c.servedAt, c.joinAt, c.offered = now, time.Time{}, nil
	if best.Reason == wire.ReasonStation && best.Router != m.view.Self() && c.informant.id != best.Router.ID {
		c.meter = quality.Meter{} // it lags behind that of the client which moved the station, and would move it back
	}
	switch {
	case best.Router == m.view.Self():
		c.leave = 0
		if silent := c.heardAt.Add(awayIntervals * m.interval(false)); !now.Before(silent) {
			m.amend(c, func(claim *wire.Client) { claim.Away = true })
			c.meter, c.beatAt, c.waiting = quality.Meter{}, time.Time{}, false
		}
		m.tellMonitors(now, c)
	case best.Router.Mode != wire.Steered:
	case c.member():
		next = earliest(next, m.requestToLeave(now, c, best))
	default:
		next = earliest(next, m.tellMember(now, c, best))
		c.reluctant = c.reluctant && c.misses < quickRun
	}
	return next
}

// relieves reports that the leading member is suspect, and that the client is
// better off with us. One that still asks for heartbeats, and says in them that it
// has a gateway, is cut off only from us.
func (m *steered) relieves(now time.Time, c *client, member linkstate.Claim) bool {
	return member.Router.Suspect && member.Router.Mode == wire.Steered && m.online &&
		c.misses == 0 && c.meter.Metric().Steady >= clearSteady && now.Sub(c.onlineAt) > 2*m.interval(c.quick)
}

// fill joins an empty data group, after those that hear the client better.
func (m *steered) fill(now time.Time, c *client) time.Time {
	lease := c.offered
	if held, ok := m.view.Lease(c.mac); ok && lease == nil && c.claim == nil && now.Sub(c.heardAt) < 2*m.interval(false) {
		lease = held.Client
	}
	metric := c.meter.Metric()
	if lease == nil || (metric.Samples > 0 && metric.Quick < lowestQuick && c.offered == nil) || m.book.Beaten(*lease) {
		return time.Time{}
	}
	if m.yields(now, c) {
		c.joinAt = time.Time{}
		return m.yieldsUntil(c)
	}
	if c.joinAt.IsZero() {
		c.joinAt = now.Add(m.lot(c.mac))
		if c.informed {
			c.joinAt = now.Add(time.Duration(c.rank) * max(rankGap, m.nearWait))
		}
		if home := m.home(lease.Station()); home != nil && !home.Suspect && home != m.view.Self() { // it goes first
			c.joinAt = c.joinAt.Add(answerWait)
		}
	}
	if now.Before(c.joinAt) {
		return c.joinAt
	}
	c.offered, c.joinAt = nil, time.Time{}
	m.join(now, c, *lease, wire.ReasonRouterLost)
	return now
}

func (m *steered) join(now time.Time, c *client, lease wire.Client, reason wire.Reason) {
	if m.take(now, c, lease, reason) {
		if c.quick {
			c.quickLeft = quickRun // until the kernel shows its traffic, if it has any
		}
		c.controlGroup, c.waiting, c.beatAt = controlGroup{}, false, earliest(c.beatAt, c.sampledAt.Add(m.interval(c.quick)))
	}
}

// challenge takes the client if our link beats the one that the member has just reported.
func (m *steered) challenge(now time.Time, c *client, member linkstate.Claim, theirs wire.Metric) {
	threshold := m.settings.Handoff.Threshold
	if quality.Outlasts(theirs, c.meter.Metric(), threshold) {
		c.reluctant = false
	}
	if !c.meter.Beats(theirs, threshold, c.reluctant) {
		c.wins = 0
		return
	}
	// The second best waits for a second update, in which time the best has joined.
	if c.wins++; c.rank == 0 || (c.rank < contenders && c.wins > 1) {
		m.join(now, c, *member.Client, wire.ReasonBetterLink)
	}
}

func (m *steered) requestToLeave(now time.Time, c *client, best linkstate.Claim) time.Time {
	if c.leave == 0 {
		m.leaveID = max(m.leaveID+1, 1)
		c.leave, c.leaveAt = m.leaveID, now
	}
	if !now.Before(c.leaveAt) {
		c.leaveAt = now.Add(max(leaveRetry, best.Router.Wait()))
		m.tell(best.Router.ID, c, wire.Update{Leave: c.leave})
	}
	return c.leaveAt
}
