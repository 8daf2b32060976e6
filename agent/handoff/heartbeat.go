package handoff

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/wire"
)

const (
	// missesToProbe is how many heartbeats a monitor misses before it asks for its own.
	missesToProbe = 2
	// An idle client that misses a heartbeat gets a run of quick ones, to tell
	// chance from a walk.
	quickRun = 12
	// After missesToSearch in a row, routers farther off are asked to probe, and
	// after giveUp, probes are slow again.
	missesToSearch = 8
	giveUp         = 48
	// lateBy is the lateness of our own timer at which a reply may still be
	// waiting unread, and grace how long it then gets. The grace's own timer may be late too.
	lateBy    = 10 * time.Millisecond
	grace     = 3 * time.Millisecond
	maxGraces = 4
)

// beat is what a heartbeat says about the router that asked for it. It travels
// in the probe's source address, which the client's reply repeats to everyone.
type beat struct {
	// quick says that the next one comes after the active interval.
	quick bool
	// offline says that the router has no way to a gateway.
	offline bool
}

// aside is the beat of a monitor's own probe. It must set no other monitor's
// pace, or they would keep each other probing for ever. There are only four
// sources, so an offline member's slow beats look the same, and its monitors
// ask for their own.
var aside = beat{offline: true}

// probe returns one for a client. Its source is one of the four spare hosts of
// the client's /29, or for a static client of the four after the service address.
func (m *Machine) probe(c *wire.Client, b beat) Probe {
	offset := uint32(1)
	if b.quick {
		offset++
	}
	if b.offline {
		offset += 2
	}
	if c.Only6.IsValid() {
		return Probe{To: c.Station(), Target: c.Only6, From: prober6(offset)}
	}
	return Probe{To: c.Station(), Target: c.Address, From: addr.Add(m.gateway(c), offset)}
}

func beatAt(offset uint32) beat { return beat{quick: offset&1 != 0, offline: offset&2 != 0} }

func (m *Machine) beatOf(client, prober netip.Addr) (beat, bool) {
	for _, gateway := range []netip.Addr{m.plan.Service(), addr.Add(client, 1)} {
		if offset := addr.Uint32(prober) - addr.Uint32(gateway) - 1; offset < 4 {
			return beatAt(offset), true
		}
	}
	return beat{}, false
}

func (m *Machine) interval(quick bool) time.Duration {
	if quick {
		return m.settings.Handoff.ActiveInterval
	}
	return m.settings.Handoff.IdleInterval
}

// heartbeat takes one that all routers in range had the chance to hear.
func (m *steered) heartbeat(now time.Time, c *client, b beat) {
	// The answer to a monitor's probe does for a member's too: doubt favours the member.
	prompted := c.waiting && (b == c.probed || b == aside)
	paced := !prompted && b != aside && !m.leads(c)
	// Only one that would have been missed counts, and so not the member's while
	// we ask for our own.
	counts := prompted || (paced && c.asked == 0) || m.settings.Access.Heartbeat == config.HeartbeatDHCP
	if counts {
		m.sample(now, c, true)
	} else if paced && c.waiting && now.Sub(c.probedAt) > lateBy {
		m.sample(now, c, false)
	}
	if counts || paced {
		c.waiting, c.misses = false, 0
	}
	if !b.offline && !prompted {
		c.onlineAt = now
		if _, served := m.serving(c.mac); !served && now.Sub(c.servedAt) > time.Second {
			c.elsewhereUntil = now.Add(m.interval(b.quick) * 5 / 2)
		}
	}
	if paced {
		c.quick, c.asked, c.beatAt = b.quick, 0, now.Add(m.interval(b.quick)*7/4)
	}
}

func (m *steered) sample(now time.Time, c *client, heard bool) {
	if c.meter.Sample(heard, m.settings.Handoff.Decay) {
		c.reluctant = false
	}
	c.sampledAt, c.worse = now, c.worse || (!heard && c.meter.Metric().Samples > 0)
}

// yields reports that a router which we cannot reach serves the client, and is
// no worse placed to. Taking the client would start the oscillation of SMesh 7.2.7.
func (m *steered) yields(now time.Time, c *client) bool { return now.Before(m.yieldsUntil(c)) }

func (m *steered) yieldsUntil(c *client) time.Time {
	if m.online || c.onlineAt.IsZero() {
		return c.elsewhereUntil
	}
	return c.onlineAt.Add(m.interval(false) * 5 / 2)
}

// pace counts missed heartbeats and asks for more. The leading member asks for
// all of them; the others only when they hear none, and do not rest.
func (m *steered) pace(now time.Time, c *client) time.Time {
	lease, ok := m.view.Lease(c.mac)
	if !ok || (c.claim != nil && c.claim.Away) {
		return time.Time{}
	}
	if m.settings.Access.Heartbeat == config.HeartbeatDHCP && !lease.Only6.IsValid() {
		return m.awaitRenewal(now, c)
	}
	leads, active := m.leads(c), now.Before(c.activeUntil) && c.misses < giveUp
	switch {
	case leads && active && !c.quick && c.misses == 0:
		c.beatAt = earliest(c.beatAt, c.probedAt.Add(m.interval(true)))
	case !leads && c.beatAt.IsZero(): // heard by some other frame
		c.beatAt, c.asked = now.Add(m.interval(true)), 1
	}
	if now.Before(c.beatAt) {
		return c.beatAt
	}
	if c.waiting || (!leads && c.asked == 0) {
		if c.graces < maxGraces && now.Sub(c.beatAt) > lateBy {
			c.graces, c.beatAt = c.graces+1, now.Add(grace)
			return c.beatAt
		}
		c.misses++
		m.sample(now, c, false)
	}
	c.graces = 0
	if leads {
		m.paceAsMember(now, c, active)
	} else {
		m.paceAsMonitor(now, c)
	}
	if c.waiting {
		if c.probedAt, c.probed = now, aside; leads {
			c.probed = beat{c.quick, !m.online}
		}
		probe := m.probe(lease.Client, c.probed)
		probe.Overheard = true
		m.out.Probe(probe)
	}
	return c.beatAt
}

func (m *steered) paceAsMember(now time.Time, c *client, active bool) {
	if c.misses == 1 && !c.quick && c.meter.Metric().Samples > 0 {
		c.quickLeft = quickRun
	}
	if c.misses >= missesToSearch && now.Before(c.activeUntil) {
		m.seek(c.claim.Address) // it may be where no monitor has heard of it
	}
	c.quick, c.quickLeft = active || c.quickLeft > 0, max(c.quickLeft-1, 0)
	c.waiting, c.beatAt = true, now.Add(m.interval(c.quick))
}

func (m *steered) paceAsMonitor(now time.Time, c *client) {
	if c.waiting = (c.asked > 0 || c.misses >= missesToProbe) && !m.rests(c); c.waiting {
		c.asked++
	} else {
		c.asked = 0
	}
	// An idle client's quick run is short, and we may have missed its end.
	c.quick = c.quick && c.asked < giveUp && (!c.idle || c.misses < missesToProbe || c.waiting && c.asked < quickRun/2)
	// The first few come quickly in any case, so that a member that has lost the
	// client is soon beaten. Later ones lag, so that the member's come first.
	if c.beatAt = now.Add(m.interval(c.quick)); c.waiting && c.asked <= quickRun/2 && !c.calm() {
		c.beatAt = now.Add(m.interval(true))
	} else if c.waiting {
		c.beatAt = now.Add(m.interval(c.quick) * 5 / 4)
	}
}

// awaitRenewal is pace for the DHCP heartbeat, which the client sends unasked
// and by a clock of whole seconds.
func (m *steered) awaitRenewal(now time.Time, c *client) time.Time {
	due := c.sampledAt.Add(2*m.interval(false) + time.Second)
	if now.Before(due) {
		return due
	}
	m.sample(now, c, false)
	return now.Add(m.interval(false))
}
