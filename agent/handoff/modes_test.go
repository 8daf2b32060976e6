package handoff_test

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"smesh/agent/handoff"
	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/sim"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func served(t *testing.T, w *world, r *router) *station {
	t.Helper()
	s := w.station(r).keepLease()
	w.Run(3 * time.Second)
	must(t, s.servedOnlyBy(r))
	return s
}

// The sum is what a call of 100 packets a second can expect to lose.
func TestSteeredHandsOffBeforeAFadeCostsPackets(t *testing.T) {
	t.Parallel()
	const walks, step = 100, 50 * time.Millisecond
	w := newWorld(1, config.Steered, 2)
	from, to := w.routers[0], w.routers[1]
	s := served(t, w, from).talk()
	handoffs, expectedLoss := s.countHandoffs(), 0.0
	for range walks {
		s.loss[to] = 0
		w.Run(time.Second)
		for at := time.Duration(0); at <= 9*time.Second; at += step {
			s.loss[from] = at.Seconds() / 9
			w.Run(step)
			expectedLoss += 5 * math.Pow(s.loss[s.gateway], 5)
		}
		must(t, s.servedOnlyBy(to))
		from, to = to, from
	}
	t.Logf("%.4f packets lost a handoff", expectedLoss/walks)
	if *handoffs != walks || expectedLoss/walks > 0.01 {
		t.Errorf("%d handoffs in %d walks", *handoffs, walks)
	}
}

func TestSteeredDoesNotPassAStillClientBackAndForth(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0, 0.02, 0.1, 0.2, 0.3} {
		for _, talking := range []bool{false, true} {
			w := newWorld(2, config.Steered, 2)
			s := served(t, w, w.routers[0])
			if s.loss[w.routers[0]], s.loss[w.routers[1]] = loss, loss; talking {
				s.talk()
			}
			handoffs := s.countHandoffs()
			if w.Run(5 * time.Minute); *handoffs > int(math.Ceil(loss)) {
				t.Errorf("loss %.2f, talking %t: %d handoffs", loss, talking, *handoffs)
			}
		}
	}
}

func TestSteeredHandsOffBySignalAlone(t *testing.T) {
	w := newWorld(1, config.Steered, 2)
	a, b := w.routers[0], w.routers[1]
	s := served(t, w, a).talk()
	s.loss[b] = 0
	hear := func(atA, atB int) {
		for range 20 {
			a.do(func(m *handoff.Machine) {
				m.Station(w.Now, handoff.Station{Sign: handoff.Listed, MAC: s.mac, Signal: atA})
			})
			b.do(func(m *handoff.Machine) {
				m.Station(w.Now, handoff.Station{Sign: handoff.Listed, MAC: s.mac, Signal: atB})
			})
			w.Run(250 * time.Millisecond)
		}
	}
	hear(-60, -56)
	must(t, s.servedOnlyBy(a))
	hear(-72, -56)
	must(t, s.servedOnlyBy(b))
}

func TestSteeredRouterWithoutAGatewayTakesNoClient(t *testing.T) {
	w := newWorld(1, config.Steered, 2)
	a, b := w.routers[0], w.routers[1]
	s := served(t, w, a).talk()
	s.loss[b] = 0
	w.Run(2 * time.Second)
	sim.Cut(a.Node, b.Node)
	w.AfterEvent = func() {
		if s.gateway != a {
			t.Fatal("the client sends through the router that is cut off")
		}
	}
	w.Run(time.Minute)
	must(t, s.servedOnlyBy(a))
}

func TestSteeredClientLeavesARouterThatLosesItsGateway(t *testing.T) {
	w := newWorld(1, config.Steered, 2)
	a, b := w.routers[0], w.routers[1]
	s := served(t, w, b).talk()
	s.loss[a] = 0
	w.Run(2 * time.Second)
	sim.Cut(a.Node, b.Node)
	w.Run(3 * time.Second)
	w.AfterEvent = func() {
		if s.gateway != a {
			t.Fatal("the client sends through the router that is cut off")
		}
	}
	w.Run(time.Minute)
}

func TestSteeredIdleClientFollowsItsWalk(t *testing.T) {
	w := newWorld(1, config.Steered, 2)
	a, b := w.routers[0], w.routers[1]
	s := w.station(a)
	s.address, _ = s.ask(lease.Commit, netip.Addr{})
	s.loss[b] = 0
	w.Run(5 * time.Second)
	delete(s.loss, a)
	w.Run(12 * time.Second)
	must(t, s.servedOnlyBy(b))
	delete(s.loss, b)
	if w.Run(time.Minute); len(s.members()) > 0 || a.View().ClientCount() != 1 {
		t.Errorf("out of reach it has %d members and %d leases, want none and one", len(s.members()), a.View().ClientCount())
	}
}

func TestSteeredMonitorRestsUntilTheMemberLosesAnIdleClient(t *testing.T) {
	for seed := range uint64(8) {
		w := newWorld(seed, config.Steered, 2)
		a, b := w.routers[0], w.routers[1]
		s := w.station(a)
		s.address, _ = s.ask(lease.Commit, netip.Addr{})
		s.loss[b] = 0
		w.Run(5 * time.Second)
		s.loss[b], b.probes = 0.6, 0
		if w.Run(20 * time.Second); b.probes > 0 {
			t.Errorf("seed %d: the monitor has asked for %d heartbeats", seed, b.probes)
		}
		delete(s.loss, a)
		s.loss[b] = 0
		w.Run(6 * time.Second)
		must(t, s.servedOnlyBy(b))
	}
}

func TestAssociatedNewestWinsOnAQuickABA(t *testing.T) {
	for gap := time.Duration(0); gap < 12*time.Millisecond; gap += 500 * time.Microsecond {
		w := newWorld(1, config.Associated, 4)
		a, b := w.routers[0], w.routers[3]
		s := served(t, w, a)
		s.associate(b)
		w.Run(gap)
		s.associate(a)
		w.Run(100 * time.Millisecond)
		must(t, s.servedOnlyBy(a))
	}
}

func TestAssociatedSleeperKeepsItsLeaseWhileListed(t *testing.T) {
	w := newWorld(1, config.Associated, 1, func(w *world) { w.settings.DHCP.LeaseTime = time.Minute })
	r := w.routers[0]
	s := w.station(r)
	s.address, _ = s.ask(lease.Commit, netip.Addr{})
	s.asleep = true
	for range 20 {
		r.do(func(m *handoff.Machine) { m.Station(w.Now, handoff.Station{Sign: handoff.Listed, MAC: s.mac}) })
		w.Run(10 * time.Second)
	}
	must(t, s.servedOnlyBy(r))
	r.do(func(m *handoff.Machine) { m.Station(w.Now, handoff.Station{Sign: handoff.Departed, MAC: s.mac}) })
	if w.Run(time.Second); len(s.members()) > 0 || r.View().ClientCount() != 1 {
		t.Fatal("a station that has left should keep its lease and no router")
	}
	if w.Run(time.Minute); r.View().ClientCount() != 0 {
		t.Error("the lease never ends")
	}
}

func TestBeaconFindsASilentStaticClientAtABoundedRate(t *testing.T) {
	w := newWorld(1, config.Beacon, 2)
	a, b := w.routers[0], w.routers[1]
	s := w.station(b)
	s.address, s.static = netip.MustParseAddr("10.7.7.7"), true
	a.do(func(m *handoff.Machine) { m.Unknown(w.Now, addr.MAC{2, 9}, s.address) })
	w.Run(100 * time.Millisecond)
	must(t, s.servedOnlyBy(b))

	s.loss = map[*router]float64{a: 0}
	b.do(func(m *handoff.Machine) { m.Traffic(w.Now, s.address) })
	w.Run(300 * time.Millisecond)
	must(t, s.servedOnlyBy(a))

	b.probes = 0
	for i := range 10_000 {
		a.do(func(m *handoff.Machine) {
			m.Unknown(w.Now, addr.MAC{2, 9, byte(i)}, netip.AddrFrom4([4]byte{10, 9, byte(i >> 8), byte(i)}))
		})
		w.Run(time.Millisecond)
	}
	if b.probes == 0 || b.probes > 550 {
		t.Errorf("%d probes in ten seconds", b.probes)
	}
}
