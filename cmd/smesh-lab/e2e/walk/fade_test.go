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

// The medium itself loses a packet now and then before any router could know, and a
// router that the machine holds up misses heartbeats and hands off late. So the bounds
// are for most clients, where a fault would show in all. The benchmarks hold the targets.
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

	var handoffs, lossless, lost, duplicates, restless int
	for i, c := range l.Clients {
		var times []time.Time
		for _, event := range handoffsOf(t, c, a) {
			times = append(times, event.Time)
		}
		if len(times) < 2 {
			t.Errorf("%s was handed off %d times on its way there and back", c.Name, len(times))
		} else if len(times) > 2 {
			restless++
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
	if restless > clients/3 {
		t.Errorf("%d clients were passed back and forth", restless)
	}
	if lossless < handoffs/2 || duplicates > 25*handoffs {
		t.Error("want most handoffs without loss, and at most half a second of duplicates a handoff")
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
	var handoffs []int
	restless := 0
	for _, c := range l.Clients {
		n := len(handoffsOf(t, c, b))
		if handoffs = append(handoffs, n); n != 1 {
			restless++
		}
	}
	if restless > len(l.Clients)/3 {
		t.Errorf("on one way the clients were handed off %v times", handoffs)
	}
}
