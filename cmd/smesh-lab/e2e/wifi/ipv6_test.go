//go:build wifi

package wifi

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/agent/ndp"
	"smesh/cmd/smesh-lab/internal/hwsim"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

// This kernel can forward IPv6 only from all interfaces, so the test also sees that a router stays a host.
func TestIPv6RoamsAcrossGateways(t *testing.T) {
	s, _ := meshChain(t, false, []scenario.Node{
		{Name: "gw-west", Relay: true, Uplink: &scenario.Uplink{IPv6: true}},
		{Name: "west"},
		{Name: "east", Settings: scenario.Settings{"access.interface": "br0"}},
		{Name: "gw-east", Relay: true, Uplink: &scenario.Uplink{IPv6: true}},
	}, scenario.Client{Name: "phone"})
	phone := s.Client("phone")
	west, east := s.radio(s.Node("west").Namespace, lab.AccessInterface), s.radio(s.Node("east").Namespace, lab.AccessInterface)
	radio := s.clientRadio(phone)
	s.SetSignal(radio, west, near)
	s.SetSignal(radio, east, far)
	s.accessPoint(west)
	s.accessPoint(east, "bridge=br0")
	labtest.Must(t, east.Up("br0"))
	st := s.connect(radio, west, "WPA-PSK")
	hasOwnRoute := s.advertiseTo(s.Node("west"))
	labtest.Must(t, s.Start())
	s.awaitWiredLink(s.Node("gw-east"))
	labtest.Must(t, phone.AwaitGatewayIn(addr.IPv6, labtest.Patience, s.Node("gw-west")))

	own, host := phone.Addr6(), s.Far.In(addr.IPv6)
	call := labtest.Call(t, phone, host, meter.CallOptions{})
	download := labtest.Transfer(t, phone, host, meter.TransferOptions{RateMbit: 0.3})
	for _, stop := range []struct {
		name     string
		from, to *hwsim.Radio
	}{{"east", west, east}, {"west", east, west}} {
		began := time.Now()
		s.SetSignal(radio, stop.to, near)
		labtest.Must(t, s.Sleep(100*time.Millisecond))
		st.roam(stop.to)
		s.Part(radio, stop.from)
		labtest.Must(t, phone.AwaitGatewayIn(addr.IPv6, labtest.Patience, s.Node("gw-"+stop.name)))
		s.awaitProgress(download, 64<<10)
		s.survived(call, began, stop.name)
	}
	call.Stop()
	labtest.Must(t, download.Stop().Err)
	labtest.NoWrongSource(t, s.Lab, call)
	if phone.Addr6() != own {
		t.Errorf("the phone had %s, and has %s", own, phone.Addr6())
	}
	labtest.Must(t, hasOwnRoute())
	if out, err := s.Node("west").Run("ip", "-6", "route", "get", lab.FarAddr6.String(), "from", "2001:db8:1::9", "iif", "lan"); err == nil {
		t.Errorf("west forwards for its other networks: %s", out)
	}
}

// advertiseTo gives a node a network whose router advertises once, and returns a check that its route is there.
func (s site) advertiseTo(n *lab.Node) (check func() error) {
	home, err := s.Namespace()
	labtest.Must(s.t, err)
	labtest.Must(s.t, n.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "lan"}, PeerName: "eth0", PeerNamespace: netlink.NsFd(home.FD())}))
	labtest.Must(s.t, n.Up("lan"))
	labtest.Must(s.t, home.Up("eth0"))
	check = func() error {
		if routes, _ := n.Run("ip", "-6", "route", "show", "default"); !strings.Contains(routes, "dev lan proto ra") {
			return fmt.Errorf("%s has no advertised default route: %q", n.Name, routes)
		}
		return nil
	}
	router, all := addr.MAC{2, 5: 1}, net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}
	frame := slices.Concat([]byte(all), router[:], []byte{unix.ETH_P_IPV6 >> 8, unix.ETH_P_IPV6 & 0xff},
		ndp.Advertisement{Router: router, Prefix: netip.MustParsePrefix("2001:db8:1::/64"), MTU: 1500}.Packet())
	var conn *packet.Conn
	labtest.Must(s.t, home.Do(func() error {
		link, err := net.InterfaceByName("eth0")
		if err == nil {
			conn, err = packet.Listen(link, packet.Raw, 0, nil)
		}
		return err
	}))
	defer conn.Close()
	s.await(func() error {
		_, _ = conn.WriteTo(frame, &packet.Addr{HardwareAddr: all}) // the link may not be up yet
		return check()
	})
	return check
}
