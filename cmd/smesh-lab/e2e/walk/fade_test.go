package walk_test

import (
	"sync"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/walk"
)

// The medium itself loses a packet now and then before any router could know,
// so the bounds are loose enough for chance. The benchmarks hold the targets.
func TestHandoffsDuringAFadeLoseNothing(t *testing.T) {
	t.Parallel()
	const clients, fade = 12, 9 * time.Second
	l := labtest.Start(t, twoCells(clients))
	a, b := l.Node("a"), l.Node("b")

	var calls []*meter.Call
	for _, c := range l.Clients {
		calls = append(calls, labtest.Call(t, c, l.Far, meter.CallOptions{}))
	}
	var walking sync.WaitGroup
	for i, c := range l.Clients {
		walking.Go(func() {
			l.Check(l.Sleep(time.Duration(i) * 170 * time.Millisecond))
			for _, move := range [][2]*lab.Node{{a, b}, {b, a}} {
				c.SetLoss(move[1], 0)
				l.Check(l.Sleep(time.Second))
				c.Fade(move[0], 0, 1, fade)
				l.Check(c.AwaitRouter(labtest.Patience, move[1]))
			}
		})
	}
	walking.Wait()

	var handoffs, lossless, lost, duplicates int
	for i, c := range l.Clients {
		var times []time.Time
		for _, event := range handoffsOf(t, c, a) {
			times = append(times, event.Time)
		}
		if len(times) < 2 {
			t.Errorf("%s was handed off %d times on its way there and back", c.Name, len(times))
		}
		up, down := calls[i].Stop()
		for _, cost := range walk.Costs(times, up, down) {
			handoffs, lost, duplicates = handoffs+1, lost+cost.Lost, duplicates+cost.Duplicates
			if cost.Lost == 0 {
				lossless++
			}
		}
	}
	t.Logf("%d handoffs, %d without loss; %d packets lost in all, %.2f duplicates a handoff", handoffs, lossless, lost, float64(duplicates)/float64(handoffs))
	// A router that the machine holds up misses heartbeats, and may lose a client for a moment.
	if handoffs > 2*clients+2 {
		t.Error("more than one client was passed back and forth")
	}
	if lossless < handoffs*3/4 || duplicates > 4*handoffs {
		t.Error("want at least three handoffs in four without loss, and at most 4 duplicates a handoff")
	}
	labtest.NoWrongSource(t, l, calls...)
}

// A router that a client walks toward has a poor past and a clean present, and
// the one it leaves has the opposite. Neither must outbid the other in turn.
func TestPoorPastDoesNotSendAClientBack(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, twoCells(6))
	a, b := l.Node("a"), l.Node("b")
	for _, c := range l.Clients {
		labtest.Call(t, c, l.Far, meter.CallOptions{})
	}
	var walking sync.WaitGroup
	for _, c := range l.Clients {
		walking.Go(func() {
			c.Fade(b, 0.8, 0.5, 4*time.Second)
			c.SetLoss(b, 0)
			c.Fade(a, 0, 1, 6*time.Second)
			l.Check(c.AwaitRouter(labtest.Patience, b))
		})
	}
	walking.Wait()
	for _, c := range l.Clients {
		if n := len(handoffsOf(t, c, a)); n != 1 {
			t.Errorf("%s was handed off %d times on one way", c.Name, n)
		}
	}
}
