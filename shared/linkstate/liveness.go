package linkstate

import (
	"time"

	"smesh/shared/addr"
)

const (
	// TrafficHold is how long one call of Traffic keeps a link closely watched.
	TrafficHold = 2500 * time.Millisecond

	// A link is dead after this many probes in a row, and never after fewer,
	// so that a pause of this process cannot kill it.
	probesToDie          = 8
	probesToDieSuspected = 5
	// Embedded WireGuard answers from user space, which can stall.
	internetPatience          = 8
	internetPatienceSuspected = 2
	// A radio that scans, or waits for a busy channel, falls silent and comes
	// back. For stallMemory its link gets twice as long as that took, up to
	// stallPatience times the usual.
	stallPatience = 4
	stallMemory   = 10 * time.Minute

	reviveFor  = 2 * time.Second
	flapMemory = 20 * time.Second
	maxDamping = 16 * time.Second
)

// liveness tracks the echo probes on one link.
type liveness struct {
	alive     bool
	checking  bool // probe until the matter is settled
	suspected bool // another node has lost this neighbour
	busy      bool

	unanswered       int
	firstAt, sentAt  time.Time
	reviveUntil      time.Time
	rtt, rttVariance time.Duration
	minRTT           time.Duration

	// silentSince is when the probes began to fail, for a link that has died.
	silentSince time.Time
	stall       time.Duration
	stalledAt   time.Time

	flaps       int
	diedAt      time.Time
	dampedUntil time.Time
}

func (l *liveness) verify(now time.Time) {
	if l.alive {
		l.checking = true
	} else {
		l.reviveUntil = now.Add(reviveFor)
	}
}

// Traffic says that client packets are passing toward a node. Only links that
// carry some are worth probing fast.
func (m *Machine) Traffic(now time.Time, toward addr.NodeID) { m.busy[toward] = now.Add(TrafficHold) }

// Answered takes the reply to a probe.
func (m *Machine) Answered(now time.Time, from Hop, rtt time.Duration) {
	n := m.neighbour(from)
	if n == nil {
		return
	}
	l := &n.probes
	if l.minRTT == 0 {
		l.rtt, l.minRTT = rtt, rtt
	}
	l.rttVariance += ((l.rtt - rtt).Abs() - l.rttVariance) / 4
	l.rtt += (rtt - l.rtt) / 8
	// The floor creeps up, so that it follows a path that has become longer.
	l.minRTT = max(min(rtt, l.minRTT+l.minRTT/256), 1)
	l.noteStall(now, stallPatience*m.cfg.DeadAfter)
	if !l.alive && l.flaps > 1 {
		l.dampedUntil = now.Add(min(time.Second<<min(l.flaps-2, 8), maxDamping))
	}
	l.alive, l.checking, l.suspected, l.unanswered = true, false, false, 0
}

// noteStall remembers the silence that an answer has just ended, unless it was
// so long that it must have been a failure.
func (l *liveness) noteStall(now time.Time, longest time.Duration) {
	var silence time.Duration
	switch {
	case !l.alive:
		silence = now.Sub(l.silentSince)
	case l.unanswered > 2: // fewer are plain loss
		silence = l.sentAt.Sub(l.firstAt) - l.rtt
	}
	if now.Sub(l.stalledAt) > stallMemory {
		l.stall = 0
	}
	if silence > l.stall/2 && silence <= longest {
		l.stall, l.stalledAt = max(l.stall, silence), now
	}
}

// patience returns how long a link may leave how many probes unanswered.
func (m *Machine) patience(n *neighbour) (time.Duration, int) {
	l, usual := &n.probes, m.cfg.DeadAfter
	patience, needed := usual, probesToDie
	switch {
	case n.kind == Internet && l.suspected:
		patience *= internetPatienceSuspected
	case n.kind == Internet:
		patience *= internetPatience
	}
	if l.suspected {
		patience, needed = patience*probesToDieSuspected/probesToDie, probesToDieSuspected
	}
	return max(patience, min(2*l.stall, stallPatience*usual)), needed
}

// suspect checks our own links to a node that another has just lost. Without
// this, traffic would try a dead node's links one after another.
func (m *Machine) suspect(id addr.NodeID) {
	for _, n := range m.neighbours {
		if n.Node == id && n.probes.alive {
			n.probes.checking, n.probes.suspected = true, true
		}
	}
}

func (m *Machine) markBusyLinks(now time.Time) {
	for _, n := range m.neighbours {
		n.probes.busy = false
	}
	for id, until := range m.busy {
		if now.After(until) {
			delete(m.busy, id)
		} else if p := m.view.Peer(id); p != nil && p.Reachable {
			if n := m.neighbour(p.FirstHop); n != nil {
				n.probes.busy = true
			}
		}
	}
}

func (m *Machine) probe(now time.Time, n *neighbour) {
	l := &n.probes
	patience, needed := m.patience(n)
	retry := patience / time.Duration(needed)

	var wait time.Duration
	switch {
	case !l.alive && now.After(l.reviveUntil):
		return
	case !l.alive:
		wait = min(retry<<min(l.unanswered/4, 3), m.cfg.HelloInterval)
	case l.unanswered == 1:
		wait = max(retry, l.rtt+l.rttVariance)
	case l.unanswered > 0:
		wait = retry
	case l.checking:
	case l.busy:
		wait = m.cfg.ProbeInterval
	default:
		return
	}
	if !m.due(now, l.sentAt.Add(wait)) {
		return
	}
	if l.alive && l.unanswered >= needed && now.Sub(l.firstAt) >= patience+l.rtt+4*l.rttVariance {
		m.declareDead(now, n)
	}
	if l.unanswered == 0 {
		l.firstAt = now
	}
	l.unanswered++
	l.sentAt = now
	m.out.Probe(n.Hop)
	m.wakeBy(now.Add(retry))
}

func (m *Machine) declareDead(now time.Time, n *neighbour) {
	l := &n.probes
	l.flaps = max(l.flaps-int(min(now.Sub(l.diedAt)/flapMemory, 64)), 0) + 1
	l.alive, l.checking, l.suspected, l.unanswered = false, false, false, 0
	l.silentSince, l.diedAt, l.reviveUntil = l.firstAt, now, now.Add(reviveFor)
	m.suspect(n.Node)
}
