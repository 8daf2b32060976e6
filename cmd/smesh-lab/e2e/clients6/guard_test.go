package clients6_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/agent/ndp"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

// count starts to count the packets that arrive in a namespace and match.
func count(t *testing.T, ns *netns.Namespace, match string) func() int {
	t.Helper()
	must(t, ns.Nft(`table inet seen { counter hits {}; chain in { type filter hook prerouting priority -500; `+match+` counter name hits; }; }`))
	return func() int {
		n, err := ns.Counter("seen", "hits")
		must(t, err)
		return n
	}
}

func TestAClientIsHeldToItsOwnSubnet(t *testing.T) {
	t.Parallel()
	l := start(t, yard(config.Associated, scenario.Client{Name: "phone"}, scenario.Client{Name: "victim"}, friend))
	phone, victim, friend, a := l.Client("phone"), l.Client("victim"), l.Client("friend"), l.Node("a")
	own, forged := phone.Addr6(), within(subnet(victim), 9)
	arrived := count(t, friend.Namespace, "ip6 saddr "+forged.String())
	sh(t, phone.Namespace, "ip address add %s dev wlan0 nodad preferred_lft 0", forged)
	must(t, l.Await(patience, func() error {
		if _ = ping(phone.Namespace, forged, friend.Addr6()); a.Count("access_forged_source") == 0 {
			return errors.New("the forgery is not counted")
		}
		return nil
	}))
	if n := arrived(); n > 0 {
		t.Errorf("%d forged packets arrived", n)
	}
	awaitPing(t, l, victim, friend)

	// Two clients of one router must go on talking through it.
	awaitPing(t, l, phone, victim)
	must(t, contains(sh(t, phone.Namespace, "ip route get %s", victim.Addr6()), "via fe80::1 "))

	// No port of the router is open, at any address.
	var listener net.Listener
	must(t, a.Do(func() (err error) { listener, err = net.Listen("tcp6", "[::]:22"); return err }))
	defer listener.Close()
	reached := count(t, a.Namespace, "tcp dport 22")
	node := strings.Fields(sh(t, a.Namespace, "ip -6 -br address show dev smesh0 scope global"))[2]
	for _, target := range []string{"fe80::1%wlan0", netip.MustParsePrefix(node).Addr().String()} {
		before := reached()
		if _, err := phone.Run("busybox", "nc", "-w", "1", target, "22", "-e", "true"); err == nil || reached() == before {
			t.Errorf("port 22 at %s: error %v after %d packets", target, err, reached()-before)
		}
	}

	for _, n := range l.Nodes {
		n.Configure(scenario.Settings{"access.isolate": "true"})
		n.Restart()
	}
	must(t, l.AwaitMesh(patience, l.Nodes...))
	if ping(phone.Namespace, own, victim.Addr6()) == nil || ping(phone.Namespace, own, friend.Addr6()) == nil {
		t.Error("isolated clients reach each other")
	}
}

func TestNoClientSpeaksForTheRouterOnAnAccessBridge(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, yard(config.Associated, scenario.Client{Name: "phone"}))
	a, phone := l.Node("a"), l.Client("phone")
	a.Configure(scenario.Settings{"access.interface": "br-access"})
	sh(t, a.Namespace, "ip link add br-access up type bridge; ip link set wlan0 master br-access")
	must(t, l.Start())
	guest, err := l.Namespace()
	must(t, err)
	must(t, a.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "wlan1"}, PeerName: "eth0", PeerNamespace: netlink.NsFd(guest.FD())}))
	sh(t, a.Namespace, "ip link set wlan1 up master br-access")
	sh(t, guest, "ip link set eth0 up")
	awaitAddresses(t, phone)
	awaitOutput(t, l, guest, "ip -6 route", "default via fe80::1")

	const harmless = "fe80::7"
	heard := count(t, phone.Namespace, "ether saddr 02:00:00:00:00:99")
	var conn *packet.Conn
	must(t, guest.Do(func() error {
		link, err := net.InterfaceByName("eth0")
		if err == nil {
			conn, err = packet.Listen(link, packet.Raw, 0, nil)
		}
		return err
	}))
	defer conn.Close()
	rogue := addr.MAC{2, 0, 0, 0, 0, 0x99}
	for _, payload := range [][]byte{
		ndp.Advertisement{Router: rogue, Prefix: netip.MustParsePrefix("2001:db8:bad::/64"), MTU: 1500}.Packet(),
		ndp.Announcement(rogue),
		ndp.Probe(netip.MustParseAddr(harmless), phone.Addr6(), rogue),
		ndp.Probe(netip.MustParseAddr(harmless), netip.MustParseAddr("fe80::8"), rogue), // the only one to pass
	} {
		_, err := conn.WriteTo(slices.Concat(phone.MAC[:], rogue[:], []byte{unix.ETH_P_IPV6 >> 8, unix.ETH_P_IPV6 & 0xff}, payload), &packet.Addr{HardwareAddr: phone.MAC.Hardware()})
		must(t, err)
	}
	must(t, l.Await(patience, func() error {
		if n := heard(); n != 1 {
			return fmt.Errorf("%d of the frames passed, want 1", n)
		}
		return nil
	}))
	sh(t, guest, "nft -f - <<'END'\n%s\nEND", sh(t, a.Namespace, "nft list ruleset"))
}

func TestWithNoIPv6UplinkEveryConnectionFailsAtOnce(t *testing.T) {
	t.Parallel()
	l := start(t, yard(config.Associated, scenario.Client{Name: "phone"}))
	phone := l.Client("phone")
	for i := range 30 { // more than the kernel would send errors for
		if err := connect(phone, l.Far.In(addr.IPv6)); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatalf("connection %d: %v", i, err)
		}
	}
	var conn net.Conn
	must(t, phone.Do(func() (err error) {
		conn, err = net.Dial("udp6", netip.AddrPortFrom(lab.FarAddr6, 443).String())
		return err
	}))
	defer conn.Close()
	told := count(t, phone.Namespace, "icmpv6 type destination-unreachable")
	must(t, l.Await(patience, func() error {
		if _, _ = conn.Write([]byte{0}); told() == 0 {
			return errors.New("a datagram draws no error")
		}
		return nil
	}))
}
