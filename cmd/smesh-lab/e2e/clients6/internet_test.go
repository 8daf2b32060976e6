package clients6_test

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

func listen(t *testing.T, host meter.Host) (conn *net.UDPConn) {
	t.Helper()
	must(t, host.Do(func() (err error) {
		conn, err = net.ListenUDP("udp6", net.UDPAddrFromAddrPort(netip.AddrPortFrom(host.Addr(), 0)))
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// cross sends a datagram until one arrives, and returns its source.
func cross(t *testing.T, l *lab.Lab, from, to *net.UDPConn, address netip.AddrPort, size int) (source netip.AddrPort) {
	t.Helper()
	must(t, l.Await(patience, func() (err error) {
		_, _ = from.WriteToUDPAddrPort(make([]byte, size), address) // an earlier error may fail it
		must(t, to.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
		for got := -1; got != size && err == nil; {
			got, source, err = to.ReadFromUDPAddrPort(make([]byte, 2000))
		}
		return err
	}))
	return source
}

// Router b has a narrow access link, and the gateway beyond it is the only one with IPv6.
func TestIPv6TakesItsOwnGatewayAndPacketTooBigComesFromTheRouter(t *testing.T) {
	t.Parallel()
	s := yard(config.Associated, scenario.Client{Name: "phone"}, friend)
	s.Nodes = append(s.Nodes, scenario.Node{Name: "gw6", Relay: true, Uplink: &scenario.Uplink{IPv6: true}})
	s.Links = append(s.Links, scenario.Chain("b", "gw6")...)
	l := labtest.Build(t, s)
	phone, friend, b := l.Client("phone"), l.Client("friend"), l.Node("b")
	sh(t, b.Namespace, "ip link set wlan0 mtu 1400")
	must(t, l.Start())
	awaitAddresses(t, phone, friend)
	must(t, errors.Join(phone.AwaitGateway(patience, l.Node("gw")), phone.AwaitGatewayIn(addr.IPv6, patience, l.Node("gw6"))))

	const full = 1500 - 48
	own := listen(t, phone.In(addr.IPv6))
	seenAs := map[*net.UDPConn]netip.AddrPort{}
	for _, host := range []meter.Host{l.Far.In(addr.IPv6), friend.In(addr.IPv6)} {
		peer := listen(t, host)
		seenAs[peer] = cross(t, l, own, peer, peer.LocalAddr().(*net.UDPAddr).AddrPort(), full)
		cross(t, l, peer, own, seenAs[peer], full)
	}
	phone.Roam(b, lab.Roam{})
	must(t, phone.AwaitRouter(patience, b))
	for peer, address := range seenAs {
		cross(t, l, peer, own, address, full-1)
		cross(t, l, own, peer, peer.LocalAddr().(*net.UDPAddr).AddrPort(), full-1)
	}
	labtest.NoWrongSource(t, l)
}

func TestARouterPlacesIPv6FlowsAndItsSavedRulesetLoads(t *testing.T) {
	t.Parallel()
	s := yard(config.Steered, scenario.Client{Name: "phone"})
	s.Nodes[1].Uplink.IPv6, s.Nodes[2].Uplink = true, &scenario.Uplink{IPv6: true}
	l := start(t, s)
	phone, a := l.Client("phone"), l.Node("a")
	must(t, phone.AwaitGatewayIn(addr.IPv6, patience, l.Node("gw")))
	labtest.Call(t, phone, l.Far.In(addr.IPv6), meter.CallOptions{})
	awaitOutput(t, l, a.Namespace, "nft list map ip6 smesh_balance streams 2>&1 || true", "expires")
	fresh, err := l.Namespace()
	must(t, err)
	must(t, fresh.Nft(sh(t, a.Namespace, "nft list ruleset")))
}
