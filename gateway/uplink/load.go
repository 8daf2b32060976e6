package uplink

import (
	"slices"
	"time"

	"smesh/shared/wire"
)

const (
	// busyKbit is the traffic below which a delay is not of our making.
	busyKbit = 250
	// hold keeps the uplink congested through the dips of TCP's sawtooth, and
	// through the relief that moving new flows away brings.
	hold = 5 * time.Second
	// floorWindow counts the idle samples after which an old minimum is dropped.
	floorWindow = 300
	rateWindow  = 400 * time.Millisecond
	meanWindow  = 2 * time.Second
)

// floor is the round-trip time to one target with empty queues. It rises only
// on samples from an idle uplink, so a standing queue never becomes the norm.
type floor struct {
	older, newer time.Duration
	idle         int
}

// excess records a sample and returns its queueing delay.
func (f *floor) excess(rtt time.Duration, busy bool) time.Duration {
	if f.older == 0 {
		f.older, f.newer = rtt, rtt
	}
	f.newer = min(f.newer, rtt)
	if !busy {
		if f.idle++; f.idle == floorWindow {
			f.older, f.newer, f.idle = f.newer, rtt, 0
		}
	}
	return rtt - min(f.older, f.newer)
}

// load turns delays and byte counts into what the mesh is told.
type load struct {
	threshold time.Duration
	now       wire.Load
	// recent holds the last delays. Their minimum counts, because a late wake-up
	// lengthens single samples, and a queue all of them.
	recent [3]time.Duration
	high   time.Time

	counted  time.Time
	down, up uint64

	// mean smooths the rates over meanWindow, so that a burst is no news.
	mean   struct{ down, up float64 }
	told   wire.Load
	toldAt time.Time
}

func (l *load) busy() bool { return max(l.now.DownKbit, l.now.UpKbit) >= busyKbit }

// count records the interface's byte counters.
func (l *load) count(now time.Time, down, up uint64) {
	elapsed := now.Sub(l.counted)
	if elapsed < rateWindow && (l.busy() || elapsed < rateWindow/4) {
		return
	}
	if !l.counted.IsZero() && down >= l.down && up >= l.up {
		perKbit := uint64(elapsed.Microseconds())
		l.now.DownKbit, l.now.UpKbit = uint32((down-l.down)*8000/perKbit), uint32((up-l.up)*8000/perKbit)
		weight := min(float64(elapsed)/float64(meanWindow), 1)
		l.mean.down += (float64(l.now.DownKbit) - l.mean.down) * weight
		l.mean.up += (float64(l.now.UpKbit) - l.mean.up) * weight
	}
	l.counted, l.down, l.up = now, down, up
}

// sample records the queueing delay of one check.
func (l *load) sample(now time.Time, delay time.Duration) {
	l.recent = [3]time.Duration{l.recent[1], l.recent[2], delay}
	standing := slices.Min(l.recent[:])
	l.now.Delay += (standing - l.now.Delay) / 4
	if standing > l.threshold && l.busy() {
		if !l.now.Congested {
			l.now.Delay = standing
		}
		l.now.Congested, l.high = true, now
	}
}

// report returns what to publish, which changes only when it matters: each
// change is flooded through the mesh.
func (l *load) report(now time.Time) wire.Load {
	l.now.Congested = l.now.Congested && now.Sub(l.high) < hold
	pause := 5 * time.Second
	if l.now.Congested {
		pause = time.Second
	}
	news := l.now
	if !news.Congested {
		news.DownKbit, news.UpKbit = uint32(l.mean.down), uint32(l.mean.up)
	}
	moved := differs(news.DownKbit, l.told.DownKbit, 50) || differs(news.UpKbit, l.told.UpKbit, 50) ||
		differs(news.Delay, l.told.Delay, 3*time.Millisecond)
	if news.Congested != l.told.Congested || moved && now.Sub(l.toldAt) >= pause {
		l.told, l.toldAt = news, now
	}
	return l.told
}

func differs[T uint32 | time.Duration](a, b, least T) bool {
	return max(a, b)-min(a, b) > max(least, max(a, b)/4)
}
