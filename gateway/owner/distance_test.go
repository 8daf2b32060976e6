package owner

import (
	"net/netip"
	"testing"
	"time"

	"smesh/shared/linkstate/medium"
)

// far returns a world whose first gateway lies behind a line.
func far(gateways int, sticky bool, line medium.Profile) *world {
	w := newWorld(1, gateways, sticky)
	w.sites[0].connect(line)
	w.announce()
	return w
}

// talk sends a packet every moment.
func (w *world) talk(at int, f Flow, d time.Duration) {
	for range d / moment {
		w.send(at, f, Opening)
	}
}

func (w *world) wantAllBy(t *testing.T, f Flow, gateway int, sent time.Duration) {
	t.Helper()
	want := make([]int, sent/moment)
	for i := range want {
		want[i] = gateway
	}
	w.wantExits(t, f, want...)
}

func TestACallKeepsAnOwnerThatIsLate(t *testing.T) {
	for name, c := range map[string]struct {
		line   medium.Profile
		before func(*site)
	}{
		"satellite":      {line: medium.Satellite},
		"two satellites": {line: medium.Profile{RoundTrip: 1200 * time.Millisecond}},
		"a stall":        {medium.LTE, func(s *site) { s.stall(2 * time.Second) }},
		"a full queue that link state has not yet measured": {medium.Profile{UpMbit: 1, Queue: 3 * time.Second}, func(s *site) {
			for range 240 {
				s.queues[medium.Up].Send(s.w.now, medium.Packet{Size: 1500})
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			// The call is younger than its owner's ask needs to arrive.
			w, f := far(3, false, c.line), flow(0, UDP, 2)
			if c.before != nil {
				c.before(w.sites[0])
			}
			w.talk(0, f, 2*moment)
			w.move(f.Client, w.sites[0], w.sites[1])
			before := w.sent
			w.talk(1, f, 4*time.Second)
			w.run(4 * time.Second)
			w.wantAllBy(t, f, 0, 4*time.Second+2*moment)
			if sent := w.sent - before; sent > 60 {
				t.Errorf("one move took %d messages", sent)
			}
		})
	}
}

func TestAnOverflowingLineHoldsUpACallForSecondsOnly(t *testing.T) {
	w, f := far(2, false, medium.Profile{RoundTrip: 3 * time.Second}), flow(0, UDP, 2)
	w.send(0, f, Opening)
	w.run(time.Minute)
	lost := 0
	w.tamper = func(m *Message) {
		if m.Verdict = nil; m.Answer != nil && lost < 4 {
			m.Answer, lost = nil, lost+1
		}
	}
	w.send(1, f, Opening)
	w.run(12 * time.Second)
	w.wantExits(t, f, 0, 0)
}

func TestALongListCrossesASlowLineOnce(t *testing.T) {
	w := far(2, false, medium.Profile{RoundTrip: 1200 * time.Millisecond, UpMbit: 1, Queue: time.Second})
	for port := range uint16(16000) {
		w.sites[0].tracked[flow(0, UDP, port)] = true
	}
	w.restart(0)
	before := w.sent
	w.send(1, flow(0, TCP, 1), Opening)
	w.run(8 * time.Second)
	if n, sent := len(w.sites[1].forward), w.sent-before; n != 2*16000 || sent > 170 {
		t.Errorf("%d flows and ports are forwarded after %d messages; the list has 160 parts", n, sent)
	}
}

func TestAGatewayThatOwnsNothingDelaysNothing(t *testing.T) {
	old, young, orphan := flow(0, UDP, 1), flow(0, UDP, 2), flow(0, TCP, 3)
	for name, history := range map[string]func(w *world){
		"slow": func(*world) {},
		"dead": func(w *world) { w.sites[0].machine = nil },
		"restarted": func(w *world) {
			w.sites[0].tracked[flow(1, UDP, 1)] = true
			w.restart(0)
		},
		"its flows have ended": func(w *world) {
			w.send(0, flow(0, UDP, 9), Opening)
			w.move(old.Client, w.sites[0], w.sites[1])
			w.run(time.Minute)
			clear(w.sites[0].tracked)
			w.run(2 * auditEvery)
		},
		"it only forwarded": func(w *world) {
			w.send(1, flow(0, UDP, 9), Opening)
			w.move(old.Client, w.sites[1], w.sites[0])
			w.talk(0, flow(0, UDP, 9), 2*time.Second)
			w.move(old.Client, w.sites[0], w.sites[1])
			w.talk(1, flow(0, UDP, 10), time.Second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := far(3, false, medium.Satellite)
			history(w)
			w.send(1, old, Opening)
			w.wantExits(t, old, 1)
			w.move(old.Client, w.sites[1], w.sites[2])
			w.send(2, old, Opening)
			w.send(2, young, Opening)
			w.send(2, orphan, MidStream)
			w.wantExits(t, old, 1, 1)
			w.wantExits(t, young, 2)
			if w.resets[orphan] != 1 {
				t.Error("the orphan waits for its reset")
			}
		})
	}
}

func TestACensusTellsOfEveryClient(t *testing.T) {
	w := far(2, false, medium.Satellite)
	const clientsPerPage = 200
	flows := make([]Flow, 3*clientsPerPage)
	for i := range flows {
		flows[i] = flow(0, UDP, 1)
		flows[i].Client = netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 1})
		w.sites[0].tracked[flows[i]] = true
	}
	w.restart(0)
	w.restart(1)
	for _, f := range []Flow{flows[0], flows[clientsPerPage], flows[len(flows)-1]} {
		w.send(1, f, Opening)
		w.run(2 * time.Second)
		w.wantExits(t, f, 0)
	}
	w.send(1, flow(0, UDP, 2), Opening)
	w.wantExits(t, flow(0, UDP, 2), 1)
}

func TestAGatewayThatTakesNoCensusIsAlwaysWaitedFor(t *testing.T) {
	w, f := far(2, false, medium.Satellite), flow(0, UDP, 1)
	w.tamper = func(m *Message) { m.Census = nil }
	w.restart(0)
	w.restart(1)
	w.run(time.Minute)
	w.sites[0].tracked[f] = true
	before := w.sent
	if w.run(time.Hour); w.sent != before {
		t.Errorf("%d more messages were sent", w.sent-before)
	}
	w.send(1, f, Opening)
	w.run(2 * time.Second)
	w.wantExits(t, f, 0)
}

func TestTheTimeUnderSuspicionCountsAsGrace(t *testing.T) {
	w, f := newWorld(1, 2, false), flow(0, TCP, 1)
	w.send(0, f, Opening)
	w.send(1, f, MidStream)
	suspect := w.sites[1].contact(w.sites[0])
	suspect.Suspect = true
	w.sites[1].step(func(m *Machine) { m.SetGateways(w.now, []Contact{suspect}) })
	if w.run(2 * Grace); w.ackProbes[f] != 0 {
		t.Error("a gateway lost its flows on suspicion")
	}
	w.sites[0].island = 1
	w.announce()
	if w.run(reroute); w.ackProbes[f] != 1 {
		t.Error("a dead gateway keeps its flows")
	}
}

func TestARestartWaitsToMeetAFarOwnerAgain(t *testing.T) {
	w, f := far(2, false, medium.Satellite), flow(0, UDP, 1)
	w.send(0, f, Opening)
	w.sites[1].island = 1
	w.sites[1].start()
	w.announce()
	w.sites[1].step(func(m *Machine) { m.Adopt(w.now, f, 0) })
	w.talk(1, f, 5*time.Second)
	w.sites[1].island = 0
	w.announce()
	w.run(2 * time.Second)
	w.wantAllBy(t, f, 0, 5*time.Second+moment)
}

func TestAClientCanUseTwoGatewaysAtOnce(t *testing.T) {
	for _, sticky := range []bool{false, true} {
		w, call, own := newWorld(1, 3, sticky), flow(0, UDP, 1), flow(0, TCP, 2)
		own.Remote = netip.MustParseAddr("203.0.113.10")
		w.send(2, call, Opening)
		w.move(call.Client, w.sites[2], w.sites[0])
		w.send(0, call, Opening)
		w.send(0, own, Opening)
		held, rounds := w.held[call], w.rounds
		const turns, turn = 4, 2 * Refresh
		for i := range uint16(turns) {
			at, young, sibling := int(i+1)%2, flow(0, UDP, 100+i), flow(0, UDP, 200+i)
			young.Remote = netip.AddrFrom4([4]byte{203, 0, 113, byte(100 + i)})
			w.send(at, young, Opening)
			w.send(at, sibling, Opening)
			w.sites[0].step(func(m *Machine) { m.Packet(w.now, Packet{Flow: own, Kind: MidStream}) })
			w.talk(0, call, turn)
			if w.wantExits(t, young, at); sticky {
				w.wantExits(t, sibling, 2)
			}
		}
		w.wantAllBy(t, call, 2, turns*turn+2*moment)
		if w.held[call] != held || w.rounds != rounds+turns {
			t.Errorf("sticky %v: the call was held %d times, and %d choices settled the client %d times", sticky, w.held[call]-held, turns, w.rounds-rounds)
		}
	}
}

func TestAnOwnerThatKnowsNoPeekKeepsItsClient(t *testing.T) {
	w, call := newWorld(1, 3, false), flow(0, UDP, 1)
	w.tamper = func(m *Message) {
		if m.Census = nil; m.Ask != nil {
			m.Ask.Peek = false
		}
	}
	w.restart(2)
	w.send(2, call, Opening)
	w.send(0, call, Opening)
	w.send(1, flow(0, UDP, 2), Opening)
	if w.run(2 * Refresh); w.sites[0].forward[call] != 3 {
		t.Error("forwarding ended while the client used a third gateway")
	}
	w.send(2, flow(0, UDP, 3), Opening)
	if w.run(2 * Refresh); !w.sites[2].settled[call.Client] {
		t.Error("a refresh took the client from the owner")
	}
}

// Where asks take longer than the clients stay, two gateways can both have a
// client settled for a moment. No flow may notice.
func TestFlowsKeepTheirOwnerOnRealLines(t *testing.T) {
	t.Parallel()
	lines := append(medium.Profiles(), medium.Profile{RoundTrip: 1200 * time.Millisecond})
	for seed := range uint64(seeds) {
		k := newWalk(seed, false)
		k.loss, k.watch, k.pace = 0.02, nil, 8
		for _, s := range k.sites {
			s.connect(lines[k.random.IntN(len(lines))])
			k.after(k.upTo(time.Minute), func() { s.stall(k.upTo(2 * time.Second)) })
		}
		k.announce()
		if err := k.play(); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}
