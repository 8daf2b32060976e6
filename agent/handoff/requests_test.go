package handoff_test

import (
	"net/netip"
	"testing"
	"time"

	"smesh/agent/handoff"
	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/wire"
)

var none netip.Addr

func TestManyRoutersHearARequestAndOneAnswers(t *testing.T) {
	for _, mode := range []config.Mode{config.Steered, config.Beacon} {
		w := newWorld(1, mode, 5)
		for range 30 {
			s := w.station(w.routers...)
			offer, _ := s.ask(lease.Discover, none)
			if s.address, _ = s.ask(lease.Confirm, offer); s.answers != 2 || s.address != w.Plan.Client(s.mac, 0) {
				t.Fatalf("%s: %d answers to two requests, address %s", mode, s.answers, s.address)
			}
		}
	}
}

func TestHolderKeepsItsAddressAgainstASmallerMAC(t *testing.T) {
	w := newWorld(1, config.Associated, 2)
	smaller, larger := twins(w, w.routers[0], w.routers[1])
	held, _ := larger.ask(lease.Commit, none)
	if a, answered := smaller.ask(lease.Confirm, held); !answered || a.IsValid() {
		t.Errorf("asking for another's address got %s, %t; want a refusal", a, answered)
	}
	if a, _ := smaller.ask(lease.Commit, held); !a.IsValid() || a == held {
		t.Errorf("the newcomer got %s", a)
	}
	if a, _ := larger.ask(lease.Confirm, held); a != held {
		t.Errorf("the holder got %s, want %s", a, held)
	}
}

func TestLeaseIsRenewedAtAnotherRouterAndAfterAmnesia(t *testing.T) {
	w := newWorld(1, config.Associated, 2)
	s := w.station(w.routers[0])
	held, _ := s.ask(lease.Commit, none)
	s.loss = map[*router]float64{w.routers[1]: 0}
	if a, _ := s.ask(lease.Confirm, held); a != held {
		t.Fatalf("another router gave %s, want %s", a, held)
	}
	for _, n := range w.Nodes {
		n.Crash()
		n.Start()
	}
	w.Run(time.Second)
	if a, _ := s.ask(lease.Confirm, held); a != held {
		t.Errorf("a mesh that lost power gave %s, want %s", a, held)
	}
}

func TestForeignAddressIsRefusedAndDeclinedOneReplaced(t *testing.T) {
	w := newWorld(1, config.Associated, 1)
	s := w.station(w.routers[0])
	for _, foreign := range []string{"192.168.1.20", "10.1.2.9"} {
		if a, answered := s.ask(lease.Confirm, netip.MustParseAddr(foreign)); !answered || a.IsValid() {
			t.Errorf("%s got %s, %t; want a refusal", foreign, a, answered)
		}
	}
	first, _ := s.ask(lease.Commit, none)
	s.ask(lease.Decline, first)
	second, _ := s.ask(lease.Commit, first)
	if !second.IsValid() || second == first {
		t.Fatalf("after declining %s it got %s", first, second)
	}
	if s.ask(lease.Release, second); w.Nodes[0].View().ClientCount() != 0 {
		t.Error("a released lease stays")
	}
}

func TestFixedLeaseAndUplinkSubnetAreKeptClear(t *testing.T) {
	owner, hashed := addr.MAC{2, 9}, addr.MAC{2}
	w := newWorld(1, config.Associated, 1, func(w *world) {
		w.settings.DHCP.Fixed = []config.FixedLease{{MAC: owner, Address: w.Plan.Client(hashed, 0), Name: "printer"}}
	})
	w.Nodes[0].Publish(wire.Record{Gateway: &wire.Gateway{Healthy: true, Uplink: netip.PrefixFrom(w.Plan.Client(hashed, 1), 24)}})
	w.Run(2 * time.Second)
	if a, _ := w.station(w.routers[0]).ask(lease.Commit, none); a != w.Plan.Client(hashed, 2) {
		t.Errorf("got %s, want the third hash", a)
	}
	printer := w.station(w.routers[0])
	printer.mac = owner
	a, _ := printer.ask(lease.Commit, none)
	if lease, _ := w.Nodes[0].View().Lease(owner); a != w.Plan.Client(hashed, 0) || lease.Name != "printer" {
		t.Errorf("the owner got %s as %q", a, lease.Name)
	}
}

func TestNobodySendsUnderAnothersAddress(t *testing.T) {
	w := newWorld(1, config.Associated, 1)
	r := w.routers[0]
	victim, thief := served(t, w, r), served(t, w, r)
	for _, mac := range []addr.MAC{thief.mac, {2, 7}} {
		for _, source := range []netip.Addr{victim.address, addr.Gateway(victim.address), w.Plan.Service(), r.View().Self().Address} {
			if r.machine.Sent(w.Now, mac, "", source) {
				t.Errorf("%s may send as %s", mac, source)
			}
		}
	}
	if r.machine.HearARP(w.Now, handoff.ARP{From: victim.mac, Sender: netip.IPv4Unspecified(), Target: victim.address}) {
		t.Error("a client's probe for its own address is answered")
	}
}

func TestFullRouterRefusesNewcomersOnly(t *testing.T) {
	w := newWorld(1, config.Associated, 2, func(w *world) { w.settings.Access.MaxClients = 3 })
	full, other := w.routers[0], w.routers[1]
	first, roamer := served(t, w, full), served(t, w, other)
	for range 10 {
		s := w.station(full)
		s.askThen(lease.Discover, none, func(a netip.Addr) { s.address = a })
	}
	roamer.associate(full)
	if w.Run(2 * time.Second); w.refusals != 8 {
		t.Errorf("%d refusals, want 8", w.refusals)
	}
	must(t, first.servedOnlyBy(full))
	must(t, roamer.servedOnlyBy(full))
}

func TestUnconfirmedOfferEnds(t *testing.T) {
	w := newWorld(1, config.Associated, 1)
	w.station(w.routers[0]).ask(lease.Discover, none)
	if w.Run(15 * time.Second); w.Nodes[0].View().ClientCount() != 0 {
		t.Error("it stays")
	}
}
