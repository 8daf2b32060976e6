package linkstate

import (
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// backlogBurst batches may follow each other at once. Further ones are a batchGap apart.
	backlogBurst = 4
	gapPerNode   = 4 * time.Millisecond
	maxBatchGap  = time.Second
	// A node that lags batches all news from farther than this.
	pressingHops = 3
)

// backlog holds the news that breaks no route, such as a node that joins or a cost that drifts.
// Both the rate of such news and the work that each piece makes grow with the mesh. So while it
// keeps coming it is routed by, reported and passed on in batches. Other news never waits.
type backlog struct {
	// passing is for the neighbours, and using for this node, which may lag and then takes larger batches.
	passing, using batches
	usedAt         time.Time
	paths          bool
	nodes          []addr.NodeID
	// busy is set soon after a batch, and while the node lags.
	busy, hubsStale bool
}

type batches struct {
	waiting bool
	// paidUntil is when those so far will have been paid for, at one a batchGap.
	paidUntil time.Time
}

func (m *Machine) batchGap() time.Duration {
	return min(time.Duration(len(m.view.sorted))*gapPerNode, maxBatchGap)
}

// take indexes a slot's new content, and reports whether that is pressing. If not,
// what follows from it goes to the backlog.
func (m *Machine) take(p *Peer, slot wire.Slot, old, record *wire.Record) (pressing bool) {
	pressing = m.presses(p, slot, old, record)
	stale, nodes := m.view.stale, m.change.Nodes
	m.index(p, slot, old, record)
	if b := &m.backlog; !pressing {
		b.using.waiting, b.paths, b.nodes = true, b.paths || m.view.stale, append(b.nodes, m.change.Nodes[len(nodes):]...)
		m.view.stale, m.change.Nodes = stale, nodes
	}
	return pressing
}

func (m *Machine) presses(p *Peer, slot wire.Slot, old, record *wire.Record) bool {
	switch {
	case p == m.view.self || slot >= firstClientSlot:
		return true
	case !p.Reachable || m.view.lag > 0 && p.Hops > pressingHops:
		return false
	case slot >= firstLinkSlot:
		return slices.ContainsFunc(old.Links, func(was wire.Link) bool {
			at := linkTo(record.Links, was.To)
			return at < 0 || muchWorse(record.Links[at], was)
		})
	case slot == loadSlot:
		load := orZero(record.Load)
		return load.Congested || p.Load.Congested || load.Calls != p.Load.Calls
	}
	return p.Gateway != nil || slot != policySlot && slot != cataloguesSlot && slot != accessPointsSlot
}

// muchWorse is true of a change that traffic should flee. Nodes that disagree about a
// smaller one seldom form a loop, since a step back and forth costs more than it saves.
func muchWorse(is, was wire.Link) bool {
	return is.Cost/2 > was.Cost || is.Suspect && !was.Suspect || is.QueueMS > 0 && was.QueueMS == 0
}

// releaseBacklog does so when its turn has come, or when paths must be computed anyway.
func (m *Machine) releaseBacklog(now time.Time) {
	b := &m.backlog
	if m.release(now, &b.passing) {
		for _, a := range m.adjacent {
			a.unsent = a.unsent || len(a.owed) > 0
		}
	}
	m.followBacklog(now)
	if b.using.waiting && (m.view.stale || m.due(now, b.usedAt.Add(m.usingPause(now)))) && m.release(now, &b.using) {
		m.view.stale, m.change.Nodes = m.view.stale || b.paths, append(m.change.Nodes, b.nodes...)
		b.usedAt, b.paths, b.nodes = now, false, nil
	}
}

// usingPause spaces a lagging node's computing of paths, as far as the mesh's size makes that costly.
func (m *Machine) usingPause(now time.Time) time.Duration {
	return time.Duration(float64(m.lagPause(now)) * float64(m.batchGap()) / float64(maxBatchGap))
}

func (m *Machine) release(now time.Time, b *batches) bool {
	if !b.waiting {
		return false
	}
	if gap := m.batchGap(); m.started && !m.view.stale {
		if !m.due(now, b.paidUntil.Add(-(backlogBurst-1)*gap)) {
			return false
		}
		b.paidUntil = latest(b.paidUntil, now).Add(gap)
	}
	b.waiting = false
	return true
}

// leisure is how long the acknowledgement of what an origin wrote after a version may
// wait, so that it rides on the next batch.
func (m *Machine) leisure(p *Peer, from wire.Version) time.Duration {
	if p.history.pressing > from {
		return 0
	}
	return m.batchGap()
}
