package linkstate

import (
	"slices"
	"time"
)

const (
	// Up to minLag a node counts as prompt.
	minLag = 50 * time.Millisecond
	maxLag = 2 * time.Second
	// lagStep is the most that lag rises by at first, and the least time between its rises.
	lagStep = 200 * time.Millisecond
	// lagFades is how long it takes for the greatest lag to be forgotten.
	lagFades = 20 * time.Second
)

// Late takes how long an event has waited for this node's own processor.
//
// A node that is short of it would blame its neighbours for the silence, and the news of that
// would keep every node busier still. So it waits longer, and says less, while it lags.
func (m *Machine) Late(now time.Time, by time.Duration) {
	v := &m.view
	if faded := now.Sub(m.lagAt); v.lag > 0 && faded > 0 {
		v.lag = max(v.lag-min(faded, lagFades)/(lagFades/maxLag), 0)
	}
	// One stall counts for little, however long it is and however much has piled up in it.
	if m.lagAt = now; by > minLag && now.Sub(m.lagRoseAt) >= lagStep {
		v.lag, m.lagRoseAt = max(v.lag, min(by, maxLag, 2*v.lag+lagStep)), now
	}
}

// Lag returns how late this node has lately been with its work. It is zero for a prompt one.
func (v *View) Lag() time.Duration { return v.lag }

// helloInterval is the longest that this node's next hello may take.
func (m *Machine) helloInterval() time.Duration {
	return min(m.cfg.HelloInterval+4*m.view.lag, time.Minute)
}

// lagPause is how long a lagging node puts off a change of its paths.
// One that forwards does not: packets could loop while its neighbours are ahead of it.
func (m *Machine) lagPause(now time.Time) time.Duration {
	if m.view.lag == 0 || slices.ContainsFunc(m.neighbours, func(n *neighbour) bool { return n.probes.inUse(now) }) {
		return 0
	}
	return 4 * m.view.lag
}

// ownDelay is what this node's lag can add to a probe. One between gateways may pass through both daemons.
func (m *Machine) ownDelay(n *neighbour) time.Duration {
	if n.kind == Internet {
		return 4 * m.view.lag
	}
	return 0
}
