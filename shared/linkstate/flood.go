package linkstate

import (
	"maps"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// A retransmission waits for two round trips, and between these on top.
	minRetransmit = 60 * time.Millisecond
	maxRetransmit = time.Second
	// ackDelay lets one acknowledgement cover several deltas, or ride on one.
	ackDelay = 20 * time.Millisecond
	// floodBurst messages go to a neighbour at a time, floodPause apart.
	floodBurst = 16
	floodPause = 4 * time.Millisecond
	markSize   = 22
	floodRoom  = wire.MaxMessage - 16
)

// adjacency is the flooding toward one neighbour, over the best link to it.
//
// Invariant: for each origin that is not dormant, the neighbour has confirmed
// our version, or the origin is in owed or in tree.skipped.
type adjacency struct {
	link *neighbour
	page wire.Slot // the slot that advertises it

	has map[addr.NodeID]wire.Version
	// owed holds the version up to which each origin has been sent.
	owed      map[addr.NodeID]progress
	unsent    bool
	sendAfter time.Time
	retryAt   time.Time
	backoff   time.Duration
	// advanced says that the neighbour has confirmed something since the last flood. However much
	// that was, the backoff takes one step down: a busy neighbour confirms much at a time.
	advanced bool

	acks  map[addr.NodeID]bool // true if a gap must be reported
	ackAt time.Time

	tree tree
}

type progress struct {
	sent wire.Version
	// sentAt includes the leisure that the acknowledgement has.
	sentAt time.Time
	// ask means that we do not know how far the neighbour is.
	ask bool
}

func (m *Machine) adjacency(id addr.NodeID) *adjacency {
	for _, a := range m.adjacent {
		if a.link.Node == id {
			return a
		}
	}
	return nil
}

// resync starts the full sync of a link that has come up.
func (m *Machine) resync(now time.Time, a *adjacency) {
	a.has, a.owed, a.acks = map[addr.NodeID]wire.Version{}, map[addr.NodeID]progress{}, map[addr.NodeID]bool{}
	a.backoff = 0
	for _, p := range m.view.sorted {
		if !m.dormant(now, p) || p.ID == a.link.Node {
			a.inquire(p)
		}
	}
}

func (a *adjacency) inquire(p *Peer) {
	if p.history.version > 0 {
		delete(a.has, p.ID)
		a.owed[p.ID], a.unsent = progress{ask: true}, true
	}
}

// spread notes that an origin has moved on from a version.
func (m *Machine) spread(p *Peer, from wire.Version) {
	urgent := p.history.urgent > from || p == m.view.self || m.view.stale
	pressing := p.history.pressing > from
	m.backlog.passing.waiting = m.backlog.passing.waiting || !pressing
	for _, a := range m.adjacent {
		if _, owed := a.owed[p.ID]; !owed {
			has, known := a.has[p.ID]
			if has >= p.history.version {
				continue
			}
			if !urgent && !m.downstream(a, p) || p != m.view.self && (a.hears(p) || !pressing && m.leftToHub(a)) {
				a.tree.skip(p.ID)
				continue
			}
			if !known || a.tree.skipped[p.ID] { // if it is not that far, it will say so
				has = from
			}
			a.owed[p.ID] = progress{sent: has}
		}
		if pressing {
			a.tree.relaying = !urgent && (a.tree.relaying || !a.unsent)
			a.unsent = true
		}
	}
}

// confirm takes proof that the neighbour has a version of an origin.
func (a *adjacency) confirm(p *Peer, v wire.Version) {
	if old, known := a.has[p.ID]; known && old >= v {
		return
	}
	a.has[p.ID], a.advanced = v, true
	if v >= p.history.version {
		if delete(a.owed, p.ID); len(a.owed) == 0 {
			a.owed = map[addr.NodeID]progress{} // a map keeps the room that a full sync took
		}
	} else if o := a.owed[p.ID]; o.sent < v || o.ask {
		a.owed[p.ID], a.unsent = progress{sent: v}, true
	}
}

// Shortcut takes deltas that came straight from a distant node, ahead of the flood.
func (m *Machine) Shortcut(now time.Time, deltas []wire.Delta) {
	for _, d := range deltas {
		m.merge(now, d)
	}
}

func (m *Machine) receiveFlood(now time.Time, from addr.NodeID, message wire.Message) {
	a := m.adjacency(from)
	for _, d := range message.Deltas {
		p := m.merge(now, d)
		if p == nil || a == nil {
			continue
		}
		// A delta that crosses our own needs no acknowledgement: ours is one. If
		// ours was lost, the repeat finds nothing owed and is acknowledged.
		o, owed := a.owed[p.ID]
		has, known := a.has[p.ID]
		crossed := owed && !o.ask && known && has < d.To && o.sent == d.To && o.sent == p.history.version
		if a.confirm(p, d.To); crossed {
			continue
		}
		ackAt := now.Add(ackDelay)
		if len(d.Entries) > 0 && d.Origin != from {
			ackAt = ackAt.Add(m.leisure(p, d.From))
		}
		if len(a.acks) == 0 || ackAt.Before(a.ackAt) {
			a.ackAt = ackAt
		}
		gap := m.have(p) < d.To
		if a.acks[p.ID] = gap; gap {
			a.ackAt = now
		}
	}
	if a == nil {
		return
	}
	for _, mark := range message.Acks {
		if p := m.view.peers[mark.Origin]; p != nil {
			a.confirm(p, mark.Version)
			if p == m.view.self && m.started {
				m.heardOfSelf(now, mark.Version)
			}
		}
	}
	for _, mark := range message.Wants {
		if p := m.view.peers[mark.Origin]; p != nil && mark.Version < p.history.version {
			a.has[p.ID], a.owed[p.ID], a.unsent = mark.Version, progress{sent: mark.Version}, true
		}
	}
}

// have is how far we are with an origin. What others hold under our own ID we do
// not want, but outbid.
func (m *Machine) have(p *Peer) wire.Version {
	if p == m.view.self && m.started {
		return max(p.history.version, p.history.heard)
	}
	return p.history.version
}

func (m *Machine) flood(now time.Time, a *adjacency) {
	if a.advanced {
		a.advanced, a.backoff = false, a.backoff-a.backoff/8
	}
	m.checkSkipped(now, a)
	if len(a.owed) == 0 {
		a.unsent, a.retryAt = false, time.Time{}
	} else if !a.retryAt.IsZero() && m.due(now, a.retryAt) {
		m.retry(now, a)
	}
	if a.tree.relaying {
		a.tree.relaying, a.sendAfter = false, now.Add(relayDelay)
	}
	sending := a.unsent && m.due(now, a.sendAfter)
	if !sending && (len(a.acks) == 0 || !m.due(now, a.ackAt)) {
		return
	}
	var out packer
	for _, id := range slices.Sorted(maps.Keys(a.acks)) {
		if p := m.view.peers[id]; p != nil {
			out.mark(wire.Mark{Origin: id, Version: m.have(p)}, a.acks[id])
		}
	}
	a.acks = map[addr.NodeID]bool{}
	if sending {
		if a.unsent = !m.packOwed(now, a, &out); a.unsent {
			a.sendAfter = now.Add(floodPause)
			m.wakeBy(a.sendAfter)
		}
		if at := now.Add(m.timeout(a)); a.retryAt.IsZero() || at.Before(a.retryAt) {
			a.retryAt = at
			m.wakeBy(at)
		}
	}
	m.out.Unicast(a.link.Hop, a.link.session, out.messages...)
}

func (m *Machine) timeout(a *adjacency) time.Duration {
	return minRetransmit + 2*a.link.delay.usual() + a.backoff + 4*m.view.lag + 4*a.link.hellos.lag
}

// retry asks about what has long gone unacknowledged. It does not send that
// again unasked, since a neighbour that is late is more often busy than deaf.
func (m *Machine) retry(now time.Time, a *adjacency) {
	timeout, late := m.timeout(a), false
	a.retryAt = time.Time{}
	for id, o := range a.owed {
		switch at := o.sentAt.Add(timeout); {
		case o.sentAt.IsZero():
		case m.due(now, at):
			a.owed[id], late = progress{sent: o.sent, ask: true}, true
		case a.retryAt.IsZero() || at.Before(a.retryAt):
			a.retryAt = at
		}
	}
	if late && a.backoff >= maxRetransmit/2 { // for longer than a scan takes
		a.link.probes.verify(now) // others relay to the neighbour only once the link is suspect
	}
	if late {
		a.unsent, a.backoff = true, min(2*a.backoff+minRetransmit, maxRetransmit)
	}
}

// packOwed reports whether all that is owed fitted in one burst.
func (m *Machine) packOwed(now time.Time, a *adjacency, out *packer) bool {
	for _, id := range slices.Sorted(maps.Keys(a.owed)) {
		p, o := m.view.peers[id], a.owed[id]
		if o.ask {
			o.sent = p.history.version
		}
		for o.ask || o.sent < p.history.version {
			if len(out.messages) > floodBurst {
				return false
			}
			sentAt := now
			if !o.ask {
				sentAt = now.Add(m.leisure(p, o.sent))
			}
			o = progress{sent: out.delta(p, o.sent), sentAt: sentAt}
			a.owed[id] = o
		}
	}
	return true
}

// packer fills messages.
type packer struct {
	messages []wire.Message
	room     int
}

func (k *packer) take(size int) *wire.Message {
	if k.room < size {
		k.messages, k.room = append(k.messages, wire.Message{}), floodRoom
	}
	k.room -= size
	return &k.messages[len(k.messages)-1]
}

func (k *packer) mark(mark wire.Mark, want bool) {
	if message := k.take(markSize); want {
		message.Wants = append(message.Wants, mark)
	} else {
		message.Acks = append(message.Acks, mark)
	}
}

// delta adds the next piece of an origin's history, and returns where it ends.
func (k *packer) delta(p *Peer, from wire.Version) wire.Version {
	d, size := p.delta(from, k.room)
	if size > k.room || (d.To == from && from < p.history.version) {
		k.room = 0
		d, size = p.delta(from, floodRoom)
	}
	message := k.take(size)
	message.Deltas = append(message.Deltas, d)
	return d.To
}
