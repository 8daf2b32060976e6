package handoff

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// steered is SMesh's mode. All routers in range measure their link to a client
// (heartbeat.go), compare in its control group (controlgroup.go), and the best
// takes it (steering.go).
type steered struct {
	common
	outbox  map[addr.NodeID][]wire.Update
	leaveID uint32
}

func (m *steered) hear(now time.Time, c *client, s sighting) {
	if s.probed && !s.direct {
		m.heartbeat(now, c, s.beat)
	} else if s.probed && !m.leads(c) {
		// The answer to a search: the member has lost the client, whatever it last said.
		if c.theirs = (wire.Metric{}); c.asked > quickRun/2 {
			c.asked, c.beatAt, c.waiting = 1, now, false
		}
	}
	if _, served := m.serving(c.mac); m.leads(c) || !served && s.lease.Station() != c.mac && m.home(s.lease.Station()) == m.view.Self() {
		m.arrive(now, c, s.lease, wire.ReasonHeard)
	} else {
		c.offered = &s.lease
	}
}

// station samples an overheard frame, whose retry flag shows the loss that retries hide.
func (m *steered) station(now time.Time, s Station) {
	if c := m.listed(now, s); c != nil && s.Sign == Overheard {
		m.sample(now, c, !s.Retry)
	}
}

func (m *steered) request(now time.Time, c *client, r lease.Request, repeated bool) handling {
	if m.settings.Access.Heartbeat == config.HeartbeatDHCP && r.Kind == lease.Confirm {
		if r.Direct {
			return ignore // left unanswered, it comes again by broadcast, for all to hear
		}
		m.heartbeat(now, c, beat{})
		c.onlineAt, c.elsewhereUntil, repeated = time.Time{}, time.Time{}, false
	}
	how := m.amongOthers(c, r, repeated)
	if m.yields(now, c) && !r.Direct {
		return ignore
	}
	if _, served := m.serving(c.mac); served && how == answer {
		return confirm
	}
	return how
}

func (m *steered) speaks(now time.Time, c *client) bool { return m.leads(c) && !m.yields(now, c) }

func (m *steered) outranked(_ time.Time, c *client, best linkstate.Claim) {
	if !c.member() || best.Router.Mode != wire.Steered { // otherwise it must ask to leave
		m.withdraw(c)
	}
}

// orphaned probes, because the heartbeats by which we would hear of the client went with its router.
func (m *steered) orphaned(now time.Time, a netip.Addr) { m.probeFor(now, a) }

func (m *steered) attend(now time.Time, c *client) time.Time {
	next := m.steer(now, c)
	if c.claim != nil && c.claim.Away {
		next = earliest(next, m.watch(now, c))
	}
	return next
}

func (m *steered) update(now time.Time, c *client, from addr.NodeID, u wire.Update) {
	switch best, served := m.serving(c.mac); {
	case !served || u.Bid != nil:
	case best.Router == m.view.Self():
		m.fromMonitor(now, c, from, u)
	case c.leave != 0 && u.Ack == c.leave:
		m.withdraw(c)
		// One that claimed a newcomer by a lucky frame, and heard no other, has lost to no equal.
		c.controlGroup, c.reluctant = controlGroup{}, c.meter.Metric().Samples > 0
		c.beatAt, c.waiting, c.asked = now.Add(m.interval(c.quick)*7/4), false, 0
	case !c.member() && from == best.Router.ID && from == c.informant.id:
		c.informed, c.idle, c.rank, c.theirs = true, u.Idle, u.Rank, u.Metric
		m.challenge(now, c, best, u.Metric)
	}
}

func (m *steered) tell(to addr.NodeID, c *client, u wire.Update) {
	u.Client, u.Metric = c.mac, c.meter.Metric()
	m.outbox[to] = append(m.outbox[to], u)
}

// tick sends what the clients' control groups have to say, gathered for each router.
func (m *steered) tick(time.Time) time.Time {
	for _, to := range slices.Sorted(maps.Keys(m.outbox)) {
		for updates := range slices.Chunk(m.outbox[to], wire.MaxUpdates) {
			m.out.Tell(to, updates)
		}
	}
	clear(m.outbox)
	return time.Time{}
}
