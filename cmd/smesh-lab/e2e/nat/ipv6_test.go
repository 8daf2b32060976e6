package nat

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/node/control"
)

func (s *site) run(c *lab.Client, command string) string {
	s.t.Helper()
	out, err := c.Run("sh", "-ec", command)
	must(s.t, err)
	return out
}

// another gives a client a further address in its /64, as it does itself for privacy.
func (s *site) another(c *lab.Client, last byte) netip.Addr {
	b := addr.Held(s.address(c)).Addr().As16()
	b[15] = last
	return s.addAddress(c.Namespace, lab.AccessInterface, netip.AddrFrom16(b))
}

// addAddress waits for the kernel, which takes packets for the address only a moment after it has accepted it.
func (s *site) addAddress(ns *netns.Namespace, device string, a netip.Addr) netip.Addr {
	s.t.Helper()
	_, err := ns.Run("ip", "address", "add", a.String()+"/128", "dev", device, "nodad", "preferred_lft", "0")
	must(s.t, errors.Join(err, s.Await(patience, func() error {
		if routes, err := ns.Netlink.RouteGet(a.AsSlice()); err != nil || routes[0].Type != unix.RTN_LOCAL {
			return fmt.Errorf("%s is not local yet", a)
		}
		return nil
	})))
	return a
}

// forwardToPhone makes it a server, once its address is known.
func (s *site) forwardToPhone() server {
	to := netip.AddrPortFrom(s.address(s.phone), serverPort).String()
	s.home.Configure(scenario.Settings{"uplink.forward": strings.ReplaceAll(forwardRules, "10.1.0.1:80", to)})
	s.home.Restart()
	must(s.t, errors.Join(s.AwaitMesh(patience, s.Nodes...), s.phone.AwaitGatewayIn(addr.IPv6, patience, s.home)))
	return server{site: s}.open()
}

func (s *site) hasFlow(at *lab.Node, want control.Flow) {
	s.t.Helper()
	flows, err := at.Flows()
	if must(s.t, err); !slices.Contains(flows, want) {
		s.t.Errorf("%s lacks %v among %v", at.Name, want, flows)
	}
}

func TestForwardedPortsOfIPv6FollowTheirClient(t *testing.T) {
	startIn(t, addr.IPv6).forwardToPhone().followsARoam()
}

func TestAllOfAClientsAddressesKeepTheirOwnerAndShareItsLimit(t *testing.T) {
	const limit, addresses = 60, 5
	s := startIn(t, addr.IPv6, func(spec *scenario.Scenario) {
		spec.Settings = scenario.Settings{"uplink.max_flows_per_client": fmt.Sprint(limit)}
	})
	peer, publics := s.peer(), map[socket]netip.AddrPort{}
	for i := range byte(addresses) {
		u := s.socket(s.phone.Namespace, s.another(s.phone, 1+i), 20001)
		publics[u] = u.talk(peer)
	}
	s.roam()
	for u, public := range publics {
		same(t, "the source after a roam", u.talk(peer), public)
		s.hasFlow(s.home, control.Flow{Protocol: "udp", Client: u.at(), Remote: peer.at(), Owner: "home", Public: public})
		s.hasFlow(s.abroad, control.Flow{Protocol: "udp", Client: u.at(), Remote: peer.at(), Owner: "home", Public: netip.AddrPortFrom(public.Addr(), 0)})
	}

	ipv4 := *s
	ipv4.family, ipv4.far = addr.IPv4, lab.FarAddr
	for range limit / 2 {
		ipv4.client(s.phone, 0).stun()
	}
	for i := range byte(limit / 2) {
		s.socket(s.phone.Namespace, s.another(s.phone, 100+i), 0).talk(peer)
	}
	refused := s.client(s.phone, 0)
	refused.send(peer.at(), 10)
	refused.told(syscall.EACCES)
	s.client(s.other, 0).stun()
	labtest.NoWrongSource(t, s.Lab)
}

func TestIPv6ClientsReachOnlyTheInternetAndDNS(t *testing.T) {
	lan, allowed := netip.MustParseAddr("fd77::9"), netip.MustParseAddr("fd77:1::9")
	s := startIn(t, addr.IPv6, func(spec *scenario.Scenario) {
		spec.Settings = scenario.Settings{"uplink.allow_private": `["fd77:1::/64"]`, "mesh.prefix6": `"fd12:3456:789a::/48"`}
	})
	u, neighbour := s.client(s.phone, 0), s.home.Uplink.Prefix6().Addr().Next()
	u.stun()
	for _, a := range []netip.Addr{lan, allowed, neighbour} {
		s.addAddress(s.Internet.Namespace, "lo", a)
	}
	u.talk(s.socket(s.Internet.Namespace, allowed, 0))
	for _, closed := range []netip.Addr{lan, neighbour} {
		u.send(s.socket(s.Internet.Namespace, closed, 0).at(), 10)
		u.told(syscall.EACCES)
	}
	own := s.socket(s.home.Namespace, netip.IPv6Unspecified(), 0)
	u.miss(netip.AddrPortFrom(s.public(s.home), own.at().Port()), own)

	// A provider may well send the mesh's prefix here.
	s.home.Uplink.Route6(netip.MustParsePrefix("fd12:3456:789a::/48"))
	s.peer().miss(u.at(), u)
	status, err := s.home.Status()
	must(t, err)
	s.peer().miss(netip.AddrPortFrom(netip.MustParseAddr("fd12:3456:789a::"+status.Address.String()), own.at().Port()), own)

	for range 2 {
		s.run(s.phone, "busybox ping -c1 -W10 fd12:3456:789a::1")
		if out := s.run(s.phone, "busybox nslookup -type=a "+lab.FarName+" fd12:3456:789a::1"); !strings.Contains(out, lab.FarAddr.String()) {
			t.Errorf("nslookup printed %q", out)
		}
		s.roam()
	}
}

func TestAPeerIsToldOfANarrowLinkToTheClient(t *testing.T) {
	s := startIn(t, addr.IPv6, func(spec *scenario.Scenario) {
		spec.Nodes = append(spec.Nodes, scenario.Node{Name: "distant", At: scenario.Point{2000, 0}})
		spec.Links = append(spec.Links, scenario.Chain("abroad", "distant")...)
	})
	u, peer := s.client(s.phone, 0), s.peer()
	public := u.talk(peer)
	peer.set(unix.IP_MTU_DISCOVER, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
	for i, name := range []string{"router", "abroad", "distant"} {
		router, mtu := s.Node(name), 1300-10*i
		s.phone.Roam(router, lab.Roam{})
		must(t, s.phone.AwaitRouter(patience, router))
		u.talk(peer)
		must(t, router.Sysctl("net.ipv6.conf.smesh-ap.mtu", fmt.Sprint(mtu)))
		peer.send(public, 1260)
		same(t, "the MTU that "+name+" tells", peer.told(syscall.EMSGSIZE), uint32(mtu))
	}
	labtest.NoWrongSource(t, s.Lab)
}

func TestARoutedPrefixIsNotTranslated(t *testing.T) {
	const prefix = "2001:db8:100::/48"
	s := build(t, addr.IPv6, func(spec *scenario.Scenario) {
		spec.Settings = scenario.Settings{"mesh.prefix6": `"` + prefix + `"`}
		spec.Nodes[0].Settings = scenario.Settings{"uplink.ipv6": "routed"}
	})
	s.home.Uplink.Route6(netip.MustParsePrefix(prefix))
	must(t, s.Start())
	must(t, errors.Join(s.phone.AwaitGatewayIn(addr.IPv6, patience, s.home), s.other.AwaitGatewayIn(addr.IPv6, patience, s.home)))
	target := s.forwardToPhone()
	u, peer := s.client(s.phone, 0), s.peer()
	stream := s.connect(s.phone, 0, s.listen(s.far))
	check := func() {
		same(t, "the source", u.talk(peer), u.at())
		s.carries(stream.near, stream.far)
		s.hasFlow(s.home, control.Flow{Protocol: "udp", Client: u.at(), Remote: peer.at(), Owner: "home", Public: u.at()})
		s.peer().miss(u.at(), u)
		target.visit(s.home)
		s.carries(target.accept(dial(s.Far.Namespace, 0, target.udp.at(), patience)))
	}
	check()
	visitor := s.peer()
	same(t, "a visitor's source", visitor.talk(target.udp), visitor.at())
	s.roam()
	check()
	same(t, "a new port's address", s.client(s.phone, 0).stun().Addr(), s.public(s.abroad))
	same(t, "the answer to a visitor", target.udp.reach(visitor.at(), visitor, 10), target.udp.at())
	labtest.NoWrongSource(t, s.Lab)
}
