package handoff_test

import (
	"net/netip"
	"testing"
	"time"

	"smesh/agent/handoff"
	"smesh/agent/lease"
	"smesh/shared/config"
	"smesh/shared/wire"
)

// fifteenSubnets makes collisions the rule.
func fifteenSubnets(w *world) {
	w.Plan, _ = w.Plan.WithIPv6(netip.MustParsePrefix("fd00:1:2:30::/60"))
}

func (w *world) wantOwnSubnets(t *testing.T, seed uint64) {
	t.Helper()
	taken := map[netip.Prefix]bool{}
	for _, s := range w.stations {
		holder, held := w.Nodes[0].View().Holder(s.prefix.Addr())
		if !held || holder.MAC != s.mac || taken[s.prefix] {
			t.Fatalf("seed %d: %s was last told %s, which the gateway has for %+v", seed, s.mac, s.prefix, holder.Client)
		}
		taken[s.prefix] = true
	}
}

func TestNoTwoClientsKeepOneSubnet(t *testing.T) {
	for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
		for seed := range uint64(5) {
			w := newWorld(seed, mode, 4, fifteenSubnets)
			for i := range 15 { // at once, so that no router knows of the others' choices
				w.station(w.routers[i%4]).keepLease()
			}
			w.Run(8 * time.Second)
			w.wantOwnSubnets(t, seed)
		}
	}
}

func TestClientsStayOutOfAnUplinksSubnet(t *testing.T) {
	w, uplink := newWorld(1, config.Associated, 1, fifteenSubnets), netip.MustParsePrefix("fd00:1:2:35::2/64")
	w.Nodes[0].Publish(wire.Record{Gateway: &wire.Gateway{Healthy: true, Uplink6: uplink}})
	w.Run(2 * time.Second)
	for range 15 {
		w.station(w.routers[0]).keepLease()
	}
	w.Run(2 * time.Second)
	for _, s := range w.stations {
		if s.prefix == uplink.Masked() {
			t.Errorf("%s has %s", s.mac, s.prefix)
		}
	}
}

func TestAClientGetsIPv4WhenNoSubnetIsLeftAndTheNextThatIsFree(t *testing.T) {
	w := newWorld(1, config.Associated, 1, fifteenSubnets)
	for range 15 {
		w.station(w.routers[0]).keepLease()
	}
	w.Run(2 * time.Second)
	late := w.station(w.routers[0]).keepLease()
	if w.Run(2 * time.Second); !late.address.IsValid() || late.prefix.IsValid() || w.refusals == 0 {
		t.Fatalf("the sixteenth has %s and %s, after %d refusals", late.address, late.prefix, w.refusals)
	}
	gone := w.stations[0]
	gone.loss = nil
	if w.Run(w.settings.DHCP.LeaseTime + time.Minute); late.prefix != gone.prefix {
		t.Errorf("it has %s, and %s is free", late.prefix, gone.prefix)
	}
}

func TestASilentClientIsAdvertisedToAgainAndOneThatForgesIsToldToStop(t *testing.T) {
	w := newWorld(1, config.Associated, 1, fifteenSubnets)
	r := w.routers[0]
	s, other := w.station(r).keepLease(), w.station(r).keepLease()
	w.Run(5 * time.Second)
	own := s.prefix
	s.prefix = netip.Prefix{}
	if w.Run(11 * time.Minute); s.prefix != own {
		t.Fatalf("it has not been told %s again", own)
	}
	r.do(func(m *handoff.Machine) {
		if m.Sent(w.Now, s.mac, "", other.prefix.Addr().Next()) {
			t.Error("another's address passes for its own")
		}
	})
	if w.Run(2 * time.Second); s.stale != other.prefix || s.prefix != own || other.stale.IsValid() {
		t.Errorf("it is told to use %s and not %s, and the other not to use %s", s.prefix, s.stale, other.stale)
	}
}

func TestADeviceThatRebootsIntoAnotherSystemKeepsItsLeaseThoughItSolicits(t *testing.T) {
	w := newWorld(1, config.Associated, 1, fifteenSubnets)
	r := w.routers[0]
	s := w.station(r)
	var given []netip.Addr
	for _, id := range []uint32{7, 8} {
		r.do(func(m *handoff.Machine) {
			m.Request(w.Now, lease.Request{Kind: lease.Commit, MAC: s.mac, ID: id, XID: id, Answer: func(a netip.Addr) { given = append(given, a) }})
		})
		w.Run(50 * time.Millisecond)
		r.do(func(m *handoff.Machine) {
			m.Solicited(w.Now, handoff.Discovery{From: s.mac, Source: netip.MustParseAddr("fe80::c")})
		})
		w.Run(2 * time.Second)
	}
	if len(given) != 2 || given[0] != given[1] {
		t.Errorf("it was given %v", given)
	}
}

// A router that takes a client copies the lease as it last heard of it.
func TestALeaseByDHCPOutlastsACopyFromBeforeIt(t *testing.T) {
	w := newWorld(1, config.Steered, 2, fifteenSubnets)
	a, b := w.routers[0], w.routers[1]
	s := w.station(a)
	a.do(func(m *handoff.Machine) {
		m.Solicited(w.Now, handoff.Discovery{From: s.mac, Source: netip.MustParseAddr("fe80::c")})
	})
	w.Run(time.Second)
	before, _ := b.View().Lease(s.mac)
	s.address, _ = s.ask(lease.Commit, netip.Addr{})
	s.loss[b] = 0
	stale := *before.Client
	stale.Turn = b.View().NextTurn(s.mac)
	b.do(func(*handoff.Machine) { b.Publish(wire.Record{Client: &stale}) })
	w.Run(5 * time.Second)
	if held, _ := w.Nodes[0].View().Lease(s.mac); held.Client == nil || held.Address != s.address || held.Only6.IsValid() {
		t.Errorf("the client was given %s, and the gateway has %+v", s.address, held.Client)
	}
}
