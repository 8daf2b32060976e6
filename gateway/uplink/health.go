// Package uplink watches a gateway's way to the Internet: its address, whether
// checks get through, and how long packets queue on it.
package uplink

import "time"

const (
	// DarkAfter is how long checks may fail before new flows go elsewhere.
	DarkAfter = 2 * time.Second
	// HopelessAfter is how long they may fail before old flows are given up.
	HopelessAfter = 3400 * time.Millisecond

	// An uplink is healthy again after a probation with no gap longer than
	// maxGap. Each relapse within calm doubles the probation.
	minProbation = time.Second
	maxProbation = 32 * time.Second
	maxGap       = time.Second
	calm         = time.Minute

	maxPause = 3 * idleInterval
)

// health decides from the checks whether the uplink works.
type health struct {
	healthy   bool
	heard     time.Time
	goodSince time.Time
	failed    time.Time
	updated   time.Time
	probation time.Duration
}

// newHealth starts healthy, so that a restart moves no traffic.
func newHealth(now time.Time) health { return health{healthy: true, heard: now, updated: now} }

// answered records a check that got through.
func (h *health) answered(now time.Time) {
	if h.goodSince.IsZero() || now.Sub(h.heard) > maxGap {
		h.goodSince = now
	}
	h.heard = now
	if !h.healthy && now.Sub(h.goodSince) >= h.probation {
		h.healthy = true
	}
}

// update lets time pass. Broken means that carrier, address or route is missing.
func (h *health) update(now time.Time, broken bool) {
	// While this process stood still it sent no checks, so none failed.
	if pause := now.Sub(h.updated); pause > maxPause && h.heard.Before(now) {
		h.heard = h.heard.Add(min(pause, now.Sub(h.heard)))
	}
	h.updated = now
	if !broken && now.Sub(h.heard) < DarkAfter {
		return
	}
	h.goodSince = time.Time{}
	if h.healthy {
		h.healthy, h.probation = false, min(2*h.probation, maxProbation)
		if now.Sub(h.failed) > calm {
			h.probation = minProbation
		}
	}
	h.failed = now
}

func (h *health) hopeless(now time.Time) bool { return now.Sub(h.heard) >= HopelessAfter }
