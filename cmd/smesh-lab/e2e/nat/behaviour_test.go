package nat

import (
	"net/netip"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

// A requirement opens its flows at home, and returns what is to be checked after the client may have roamed.
var requirements = []struct {
	name    string
	prepare func(*site) (check func())
}{
	// The first is the client's first packet abroad.
	{"every peer sees the port that STUN saw", udpMapping},
	{"also when the peer's packet comes first", peerFirst},
	{"also when the port is taken", takenPort},
	{"the gateway's own ports are not given out", ownPorts},
	{"only replies come in", filtering},
	{"UDP hairpins", udpHairpin},
	{"with DF the sender is told", tooBig},
	{"fragments pass in any order", fragments},
	{"ICMP errors pass both ways", icmpErrors},
	{"pings pass", pings},
	{"TCP opens simultaneously from the port that STUN saw", simultaneousOpen},
	{"TCP hairpins", tcpHairpin},
	{"an ICMP error ends no connection", errorsEndNothing},
	{"mappings last", timeouts},
}

func TestAClientAtHome(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family addr.Family) { meet(startIn(t, family), func(*site) {}) })
}

func TestAClientThatHasRoamed(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family addr.Family) { meet(startIn(t, family), (*site).roam) })
}

func (s *site) roam() {
	s.phone.Roam(s.abroad, lab.Roam{})
	must(s.t, s.phone.AwaitRouter(patience, s.abroad))
}

func TestHairpinsBehindAHomeRouterAndAsAFirstPacket(t *testing.T) {
	s := start(t, func(spec *scenario.Scenario) {
		spec.Nodes[0].Uplink.NAT = true
		spec.Nodes[0].Settings = scenario.Settings{"uplink.public_addresses": "[198.51.100.2]"}
	})
	udpHairpin(s)()
	s.roam()
	u, public := s.client(s.phone, 20011), netip.AddrPortFrom(s.public(s.abroad), 20011)
	same(t, "the source of a datagram that was held", u.reach(public, u, 10), public)
	same(t, "the source of the next", u.reach(public, u, 10), public)
	if s.abroad.Count("packets_held") == 0 {
		t.Error("the first datagram was not held")
	}
}

func TestAPortKeepsAnOwnerOfTheEarlierRelease(t *testing.T) {
	s := start(t)
	s.home.Stop()
	s.home.RunReleased(true)
	s.home.Start()
	must(t, s.AwaitMesh(patience, s.Nodes...))
	must(t, s.phone.AwaitGateway(patience, s.home))
	check := udpMapping(s)
	s.roam()
	check()
	same(t, "a new port's address", s.client(s.phone, 0).stun().Addr(), s.public(s.abroad))
	check()
}

func meet(s *site, move func(*site)) {
	t := s.t
	var checks []func()
	for _, r := range requirements {
		checks = append(checks, r.prepare(s))
	}
	move(s)
	for i, r := range requirements {
		t.Run(r.name, func(t *testing.T) {
			s.t = t
			checks[i]()
		})
	}
	if n := s.Internet.Forged(); n > 0 {
		t.Errorf("%d packets left with a private source", n)
	}
}
