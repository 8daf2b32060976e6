package handoff

import (
	"math/bits"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// A monitor repeats its update each refresh, or half as often at rest. The member forgets it after forgetMonitor.
	refresh       = 20 * time.Second
	forgetMonitor = 9 * refresh / 2
	// idlePause is the least time between a member's news of a client that has no traffic.
	idlePause = 500 * time.Millisecond
	// After missesToAlarm in a row, and at each doubling, even those that barely hear the client are told.
	missesToAlarm = 4
	// updatePause is the least time between a monitor's updates. One that has no
	// answer yet also waits for the round trip.
	updatePause = 250 * time.Millisecond
	// The changes of a metric that are worth an update, in percentage points.
	monitorStep = 20
	calmStep    = 50
	memberStep  = 3
	// calmAsks is how many of its own probes make a calm monitor ask the member for news.
	calmAsks    = 4
	maxMonitors = 32
	// From cleanQuick on, a link counts as losing nothing.
	cleanQuick = 95
)

// controlGroup is a star: each monitor tells the leading member its metric, and
// the member tells each monitor its own and that monitor's rank. Nothing is
// flooded, and nothing is sent while nothing changes.
type controlGroup struct {
	told   wire.Metric
	toldAt time.Time

	// As a monitor.
	informant      tenure
	informed, idle bool
	theirs         wire.Metric
	rank           uint8
	wins           int
	astray         bool

	// As the leading member.
	monitors []monitor
	worse    bool
}

// tenure is one spell of a member's leading, in which it remembers its monitors.
type tenure struct {
	id      addr.NodeID
	session wire.Session
	turn    uint32
}

func tenureOf(member linkstate.Claim) tenure {
	return tenure{member.Router.ID, member.Router.Session, member.Turn}
}

type monitor struct {
	id      addr.NodeID
	metric  wire.Metric
	heardAt time.Time
	rank    uint8
	// idle is set while it may be at rest.
	owed, idle bool
}

func apart(a, b, step uint8) bool { return max(a, b)-min(a, b) >= step }

// calm reports that the member hears the client well. What a monitor misses is
// then its own loss, and seldom worth an update. The exception is a reluctant
// monitor during a call, which needs the member's answers to stop being so.
func (c *client) calm() bool {
	return c.informed && c.theirs.Quick >= cleanQuick && (!c.quick || !c.reluctant)
}

// rests reports that a monitor can leave an idle client to the member, and need ask for no heartbeat of its own.
func (m *steered) rests(c *client) bool {
	best, served := m.serving(c.mac)
	return served && c.idle && c.calm() && !best.Router.Suspect && c.informant == tenureOf(best)
}

func (m *steered) tellMember(now time.Time, c *client, best linkstate.Claim) time.Time {
	metric, member, every := c.meter.Metric(), best.Router, refresh
	if c.informant != tenureOf(best) {
		c.controlGroup = controlGroup{informant: tenureOf(best)}
	}
	rests := m.rests(c)
	if rests {
		every *= 2
	}
	// While we must ask for heartbeats ourselves, the member may have lost the client.
	stale := now.Sub(c.toldAt) >= every || (c.asked > 1 && c.asked < giveUp && c.misses == 0 && c.sampledAt.After(c.toldAt) && (!c.calm() || c.asked%calmAsks == 0))
	stale = stale || apart(metric.Signal, c.told.Signal, 2*memberStep)
	// The member sends no news to one that barely heard the client.
	stale = stale || (c.told.Quick < lowestQuick && metric.Quick >= lowestQuick)
	step := uint8(monitorStep)
	if c.calm() {
		step = calmStep
	}
	changed := apart(metric.Quick, c.told.Quick, step) || (metric.Quick >= cleanQuick && c.told.Quick < cleanQuick)
	news := !c.informed || c.astray || changed && !rests
	if (metric.Samples == 0 && !c.astray) || (!news && !stale) {
		return time.Time{}
	}
	pause := updatePause
	if !c.informed {
		pause = max(pause, member.Wait())
	}
	if again := c.toldAt.Add(pause); now.Before(again) {
		return again
	}
	m.tell(member.ID, c, wire.Update{Ask: !c.informed || stale, Astray: c.astray})
	c.told, c.toldAt, c.astray = metric, now, false
	return now.Add(updatePause)
}

func (m *steered) fromMonitor(now time.Time, c *client, from addr.NodeID, u wire.Update) {
	if u.Leave != 0 {
		m.tell(from, c, wire.Update{Ack: u.Leave})
	}
	if (u.Leave != 0 || u.Astray) && c.announcements.left < announceCount-1 {
		m.announce(now, c) // the leaver's own announcement may have been the last
	}
	at := slices.IndexFunc(c.monitors, func(o monitor) bool { return o.id == from })
	if at < 0 {
		if len(c.monitors) >= maxMonitors {
			return
		}
		at, c.monitors = len(c.monitors), append(c.monitors, monitor{id: from})
	}
	o := &c.monitors[at]
	o.metric, o.heardAt, o.owed = u.Metric, now, o.owed || u.Ask
}

func (m *steered) tellMonitors(now time.Time, c *client) {
	c.monitors = slices.DeleteFunc(c.monitors, func(o monitor) bool {
		p := m.view.Peer(o.id)
		return p == nil || !p.Reachable || now.Sub(o.heardAt) > forgetMonitor
	})
	metric, idle := c.meter.Metric(), !now.Before(c.activeUntil)
	alarm := c.worse && c.misses >= missesToAlarm && bits.OnesCount(uint(c.misses)) == 1
	news := c.worse || apart(metric.Signal, c.told.Signal, memberStep)
	if idle { // a link that has mended is news only once, so that the monitors rest
		news = (news || metric.Quick >= cleanQuick && c.told.Quick < cleanQuick) && now.Sub(c.toldAt) >= idlePause
	} else {
		news = news || apart(metric.Steady, c.told.Steady, memberStep)
	}
	if news || alarm {
		c.told, c.toldAt, c.worse = metric, now, false
	}
	for i := range c.monitors {
		o := &c.monitors[i]
		var rank uint8
		for _, other := range c.monitors {
			if other.outranks(*o) {
				rank++
			}
		}
		// One that barely hears the client has no use for the news. A rank alone
		// only says who goes first if we fail, which matters during a call.
		reranked := !idle && min(rank, contenders) != min(o.rank, contenders)
		if o.owed || alarm || o.idle && !idle || ((news || reranked) && o.metric.Quick >= lowestQuick) {
			m.tell(o.id, c, wire.Update{Rank: rank, Idle: idle})
			o.rank, o.owed, o.idle = rank, false, idle
		}
	}
}

func (o monitor) outranks(other monitor) bool {
	a, b := int(o.metric.Quick)+int(o.metric.Signal), int(other.metric.Quick)+int(other.metric.Signal)
	return a > b || (a == b && o.id < other.id)
}
