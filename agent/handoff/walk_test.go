package handoff_test

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"smesh/agent/handoff"
	"smesh/agent/lease"
	"smesh/shared/config"
)

// The second router hears one frame in five where the client begins, and so now and then claims it first.
// Chance cannot be told from a walk every time: about one in 200 goes wrong.
func TestANewcomerThatWalksOffIsTakenByTheNextRouter(t *testing.T) {
	t.Parallel()
	const walks = 1000
	var missed []uint64
	for seed := range uint64(walks) {
		w := newWorld(seed, config.Steered, 3, fifteenSubnets)
		w.Faults.Delay, w.Faults.Jitter = 2*time.Millisecond, 8*time.Millisecond
		s := w.station()
		at := func(x float64) {
			for i, r := range w.routers {
				s.loss[r] = min(max((math.Abs(x-100*float64(i))-55)/55, 0), 1)
			}
		}
		at(0)
		w.After(time.Duration(w.Random.IntN(1500))*time.Millisecond, func() {
			s.send(nil, func(_ *router, m *handoff.Machine) {
				m.Solicited(w.Now, handoff.Discovery{From: s.mac, Source: netip.MustParseAddr("fe80::c")})
			})
		})
		s.keepLease()
		w.Run(time.Duration(400+w.Random.IntN(1500)) * time.Millisecond)
		s.talk()
		for x := 0.0; x < 100; x++ {
			at(x)
			w.Run(52 * time.Millisecond)
		}
		if s.servedOnlyBy(w.routers[1]) != nil {
			missed = append(missed, seed)
		}
	}
	if t.Log(len(missed), "of", walks); len(missed) > walks/80 {
		t.Errorf("the next router did not take the client with the seeds %v", missed)
	}
}

// Neither router has many samples yet, so that chance has most to say.
func TestANewcomerBetweenEqualRoutersIsNotPassedBack(t *testing.T) {
	t.Parallel()
	const clients = 300
	var passedBack []uint64
	for seed := range uint64(clients) {
		w := newWorld(seed, config.Steered, 2)
		w.Faults.Delay, w.Faults.Jitter = time.Millisecond, 4*time.Millisecond
		s := w.station(w.routers[0])
		s.address, _ = s.ask(lease.Commit, netip.Addr{})
		w.Run(time.Duration(w.Random.IntN(1500)) * time.Millisecond)
		if s.loss[w.routers[0]], s.loss[w.routers[1]] = 0.2, 0.2; seed%2 == 0 {
			s.talk()
		}
		handoffs := s.countHandoffs()
		if w.Run(20 * time.Second); *handoffs > 1 {
			passedBack = append(passedBack, seed)
		}
	}
	if len(passedBack) > clients/150 {
		t.Errorf("the client was passed back with the seeds %v", passedBack)
	}
}
