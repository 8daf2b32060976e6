package shares

import (
	"time"

	"github.com/vishvananda/netlink"

	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/kernel/queue"
)

const (
	watchEvery = 250 * time.Millisecond
	// The wired links count as busy for wiredHold after they took wiredPart of a direction.
	wiredHold = 5 * time.Second
	wiredPart = 0.1
	// The line is drained once packets wait so long in it, beyond its jitter. HTB does not
	// count what it drops, and so leaves a short queue there all the time.
	cakeBacklog = 20 * time.Millisecond
	htbBacklog  = 60 * time.Millisecond
)

// conditions are what the queues follow while they run.
type conditions struct {
	// wired says that much of the traffic is the wired links'. A queue adds one
	// overhead to all its packets, so it must then be the larger.
	wired bool
	// backlogged says that what comes down waits in the line, ahead of our queue.
	backlogged bool
}

// watch runs beside the loop.
func (s *service) watch(uplink config.Uplink) {
	var before netlink.LinkStatistics
	var wiredAt time.Time
	much := func(now, before uint64, mbit float64) bool {
		return mbit > 0 && now > before && float64(now-before) > wiredPart*float64(queue.Mbit(mbit))*watchEvery.Seconds()
	}
	for s.node.Sleep(watchEvery) {
		if link, err := netlink.LinkByName(kernel.WireDevice); err == nil && link.Attrs().Statistics != nil {
			now := *link.Attrs().Statistics
			if much(now.RxBytes, before.RxBytes, uplink.DownMbit) || much(now.TxBytes, before.TxBytes, uplink.UpMbit) {
				wiredAt = time.Now()
			}
			before = now
		}
		wired := time.Since(wiredAt) < wiredHold
		s.node.Do(func(time.Time) {
			load, backlog := s.node.View().Self().Load, htbBacklog
			if s.line.cake {
				backlog = cakeBacklog
			}
			if c := (conditions{wired, load.Down.Full && load.Delay > load.Spread+backlog}); c != s.line.conditions {
				s.line.conditions = c
				s.want()
			}
		})
	}
}
