package uplink

import (
	"time"

	"smesh/shared/wire"
)

const (
	rateWindow = 400 * time.Millisecond
	// meanWindow smooths the rates that are told, so that a burst is no news.
	meanWindow = 2 * time.Second
	// fading is the part of the way from the peak to the present rate that each
	// check with a standing queue goes: lines get slower, and senders overshoot.
	fading = 1.0 / 20
	// lasting counts the checks with a standing queue after which it is more than a
	// burst, which is soon over and tells nothing of the line.
	lasting   = 10
	burstHold = time.Second
	// nearLimit is the part of a line's stated rate from which it counts as full.
	nearLimit = 0.85
)

// rate follows one direction of the line, in kbit/s.
type rate struct {
	bytes           uint64
	now, mean, peak float64
	// filled is when a queue last stood at the peak, and checks counts those times
	// since the line was last free.
	filled time.Time
	checks int
	// standing says that the last check met that queue. One that overflows loses most checks.
	standing bool
	// limited is set once such a queue has lasted.
	limited bool
	// limit is the rate at which the gateway holds the queue itself, or zero.
	limit float64
}

// held reports that packets wait in the gateway's own queue, which its checks pass by.
func (r *rate) held() bool { return r.limit > 0 && r.now >= nearLimit*r.limit }

func (r *rate) count(bytes uint64, elapsed time.Duration) {
	before := r.now
	if r.bytes > 0 && bytes >= r.bytes {
		r.now = float64(bytes-r.bytes) * 8 / 1000 / elapsed.Seconds()
	}
	r.bytes = bytes
	r.mean += (r.now - r.mean) * min(elapsed.Seconds()/meanWindow.Seconds(), 1)
	r.peak = max(r.peak, min(before, r.now)) // one window alone may be the end of a stall
}

// explains records a standing queue, and reports whether this direction may be
// its cause. The acknowledgements of the opposite one are not, and nor is a
// small part of what the line is known to carry.
func (r *rate) explains(now time.Time, opposite *rate) bool {
	if r.now < busyKbit || r.now < opposite.now/8 || r.now < r.peak/8 {
		return false
	}
	if r.peak > r.now {
		r.peak -= (r.peak - r.now) * fading
	}
	if r.now < r.peak/2 {
		return false
	}
	if !r.full(now) {
		r.checks = 0
	}
	r.filled, r.checks = now, min(r.checks+1, lasting)
	r.limited = r.limited || r.checks == lasting
	return true
}

func (r *rate) full(now time.Time) bool {
	since := now.Sub(r.filled)
	return r.saturated(now) || since < burstHold || r.standing && since < hold
}

func (r *rate) saturated(now time.Time) bool { return r.checks == lasting && now.Sub(r.filled) < hold }

func (r *rate) capacity(now time.Time) wire.Capacity {
	c := wire.Capacity{PeakKbit: uint32(r.peak), Limited: r.limited, Full: r.full(now)}
	if c.Full {
		c.PeakKbit, c.Limited = uint32(max(r.peak, r.now)), true
	}
	return c
}
