package handoff_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"smesh/agent/handoff"
	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/sim"
)

func (r *router) request(q lease.Request) {
	q.XID, q.Answer = r.world.Random.Uint32(), func(netip.Addr) {}
	r.do(func(m *handoff.Machine) { m.Request(r.world.Now, q) })
}

func TestNoChurnCostsMoreThanItsShareOrKeepsANewcomerOut(t *testing.T) {
	rogue := addr.MAC{2, 0xba, 0xd}
	for name, churn := range map[string]func(r *router, i int){
		"MACs": func(r *router, i int) {
			r.request(lease.Request{Kind: lease.Commit, MAC: addr.MAC{6, 0, 0, 0, byte(i >> 8), byte(i)}})
		},
		"addresses": func(r *router, i int) {
			r.do(func(m *handoff.Machine) {
				m.Sent(r.world.Now, rogue, "", netip.AddrFrom4([4]byte{10, 9, byte(i >> 8), byte(i)}))
			})
		},
		"names":   func(r *router, i int) { r.request(lease.Request{Kind: lease.Commit, MAC: rogue, Name: fmt.Sprint(i)}) },
		"devices": func(r *router, i int) { r.request(lease.Request{Kind: lease.Commit, MAC: rogue, Device: uint32(i)}) },
		"IDs":     func(r *router, i int) { r.request(lease.Request{Kind: lease.Commit, MAC: rogue, ID: uint32(i)}) },
		"releases and declines": func(r *router, i int) {
			q := lease.Request{Kind: []lease.RequestKind{lease.Commit, lease.Decline, lease.Release}[i%3], MAC: rogue}
			if held, ok := r.View().Lease(rogue); ok {
				q.Address = held.Address
			}
			r.request(q)
		},
	} {
		for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
			w := newWorld(1, mode, 1, func(w *world) { w.settings.Access.MaxClients = 16 })
			r, i := w.routers[0], 0
			run := func(seconds int) {
				for range seconds * 100 {
					i++
					churn(r, i)
					w.Run(10 * time.Millisecond)
				}
			}
			run(10)
			before, newcomer := r.Version(), w.station(r).keepLease()
			if run(4); !newcomer.address.IsValid() {
				t.Errorf("%s, %s: a newcomer has no lease after 4 s", name, mode)
			}
			if run(16); r.Version()-before > 20*15 || w.refusals == 0 || len(r.View().Station(rogue)) > lease.PerStation {
				t.Errorf("%s, %s: %d records in 20 s, %d refusals, %d leases", name, mode, r.Version()-before, w.refusals, len(r.View().Station(rogue)))
			}
			must(t, newcomer.servedOnlyBy(r))
		}
	}
}

func TestHallFullOfRealClientsGetsInAndRoamsFreely(t *testing.T) {
	w := newWorld(1, config.Associated, 2)
	for range 400 {
		w.station(w.routers[0]).keepLease()
	}
	w.Run(10 * time.Second)
	refusals := w.refusals
	for _, s := range w.stations {
		must(t, s.servedOnlyBy(w.routers[0]))
		s.associate(w.routers[1])
	}
	if w.Run(200 * time.Millisecond); w.refusals > refusals {
		t.Errorf("%d roams were refused", w.refusals-refusals)
	}
	for _, s := range w.stations {
		must(t, s.servedOnlyBy(w.routers[1]))
	}
}

func TestSleepersKeepTheirLeasesAmongThousandsOfMACs(t *testing.T) {
	w := newWorld(1, config.Associated, 1, func(w *world) { w.settings.Access.MaxClients = 8 })
	r := w.routers[0]
	listed, slow := served(t, w, r), served(t, w, r)
	listed.asleep = true
	w.Faults = sim.Faults{Delay: 400 * time.Millisecond} // each way, as when frames wait for a station to wake
	for i := range 2000 {
		r.do(func(m *handoff.Machine) { m.Station(w.Now, handoff.Station{Sign: handoff.Listed, MAC: listed.mac}) })
		mac := addr.MAC{6, 0, 0, 0, byte(i >> 8), byte(i)}
		r.request(lease.Request{Kind: lease.Commit, MAC: mac})
		if w.Run(3 * time.Second); len(r.View().Claims(mac)) == 0 {
			t.Fatalf("MAC %d got no lease", i)
		}
		must(t, listed.servedOnlyBy(r))
		must(t, slow.servedOnlyBy(r))
	}
}

func TestIdleDeviceDoesNotPullItsSteeredStationBack(t *testing.T) {
	for seed := range uint64(seeds) {
		w := newWorld(seed, config.Steered, 2)
		a, b := w.routers[0], w.routers[1]
		host, vm := served(t, w, a).talk(), w.station()
		vm.mac, vm.loss, vm.static, vm.address = host.mac, host.loss, true, netip.MustParseAddr("10.7.7.7")
		a.do(func(m *handoff.Machine) { m.Sent(w.Now, vm.mac, "", vm.address) })
		host.loss[b] = 0.5
		w.Run(time.Minute)
		handoffs := host.countHandoffs()
		host.loss[a], host.loss[b] = 0.5, 0
		w.Run(time.Minute)
		leases := b.View().Station(host.mac)
		if *handoffs != 1 || len(leases) != 2 || leases[0].Router.ID != b.ID || leases[1].Router.ID != b.ID {
			t.Errorf("seed %d: %d handoffs, and %d leases", seed, *handoffs, len(leases))
		}
	}
}

func TestSecondDeviceGetsNoAddressThatTheFirstIsStillChecking(t *testing.T) {
	w := newWorld(1, config.Associated, 1)
	r, host := w.routers[0], addr.MAC{2, 5}
	r.request(lease.Request{Kind: lease.Commit, MAC: host, ID: 7})
	held, _ := r.View().Lease(host)
	r.do(func(m *handoff.Machine) {
		m.HearARP(w.Now, handoff.ARP{From: host, Sender: netip.IPv4Unspecified(), Target: held.Address})
	})
	w.Run(time.Second)
	r.request(lease.Request{Kind: lease.Commit, MAC: host, ID: 8})
	if w.Run(time.Second); len(r.View().Station(host)) != 2 {
		t.Error("two devices have one lease")
	}
}

func TestOneBeaconRouterAnswersARenewalOverASlowBackbone(t *testing.T) {
	for _, delay := range []time.Duration{time.Millisecond, 40 * time.Millisecond, 150 * time.Millisecond} {
		w := newWorld(1, config.Beacon, 3, func(w *world) { w.Faults = sim.Faults{Delay: delay, Jitter: delay / 4} })
		w.Run(10 * time.Second)
		s, answers := w.station(w.routers...), 0
		s.askThen(lease.Commit, none, func(a netip.Addr) { s.address = a })
		w.Run(5 * time.Second)
		s.talk()
		for xid := range uint32(20) {
			s.send(nil, func(_ *router, m *handoff.Machine) {
				m.Request(w.Now, lease.Request{Kind: lease.Confirm, MAC: s.mac, XID: xid, Address: s.address, Renewing: true, Answer: func(netip.Addr) { answers++ }})
			})
			w.Run(2 * time.Second)
		}
		if answers != 20 {
			t.Errorf("with %v a hop, %d answers to 20 renewals", delay, answers)
		}
	}
}
