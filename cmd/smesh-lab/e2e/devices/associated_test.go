package devices_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

func TestAssociatedClientRoamsWithoutDHCP(t *testing.T) {
	t.Parallel()
	const gap = 50 * time.Millisecond
	for name, test := range map[string]struct {
		roam      lab.Roam
		direction meter.Direction
	}{
		"only receiving":            {lab.Roam{Gap: gap}, meter.Down},
		"with no update frame":      {lab.Roam{Gap: gap, NoUpdate: true}, meter.Duplex},
		"forgetting its neighbours": {lab.Roam{Gap: gap, DropCarrier: true}, meter.Duplex},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, street(config.Associated, nil, scenario.Client{Name: "phone"}))
			phone := l.Clients[0]
			call := labtest.Call(t, phone, l.Far, meter.CallOptions{Direction: test.direction})
			var download *meter.Transfer
			if test.direction == meter.Duplex {
				download = labtest.Transfer(t, phone, l.Far, meter.TransferOptions{RateMbit: 2})
			}
			for _, to := range []string{"a2", "b", "a"} {
				phone.Roam(l.Node(to), test.roam)
				must(t, phone.AwaitRouter(patience, l.Node(to)))
				must(t, labtest.AwaitCall(l, call))
			}
			if download != nil {
				must(t, download.Stop().Err)
			}
			labtest.NoWrongSource(t, l, call)
			if answers := l.Node("a2").Count("dhcp_answers") + l.Node("b").Count("dhcp_answers"); answers > 0 {
				t.Errorf("the roams took %d DHCP answers", answers)
			}
			neighbours, err := phone.Run("ip", "neighbour", "show", addr.Gateway(phone.Addr()).String())
			must(t, err)
			must(t, contains(neighbours, addr.VirtualGateway.String()))
		})
	}
}

func TestNewestAssociationWinsOnAQuickABA(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, street(config.Associated, nil, scenario.Client{Name: "phone"}))
	phone, a, b := l.Clients[0], l.Node("a"), l.Node("b")
	call := labtest.Call(t, phone, l.Far, meter.CallOptions{Direction: meter.Down})
	for range 10 {
		// The frame of the short stay at b comes as late as it can: after the return to a.
		a.Inject(lab.UpdateFrame(phone.MAC))
		announced := b.Count("arp_sent")
		b.Inject(lab.UpdateFrame(phone.MAC))
		must(t, l.Await(patience, func() error {
			if b.Count("arp_sent") == announced {
				return errors.New("b has not taken the client")
			}
			seen, err := phone.SeenBy(b)
			return errors.Join(err, contains(fmt.Sprint(seen.Members), "[a]"))
		}))
		must(t, phone.AwaitRouter(patience, a))
		must(t, labtest.AwaitCall(l, call))
	}
}

func TestAccessInterfaceMayBeABridge(t *testing.T) {
	t.Parallel()
	s := street(config.Associated, nil, scenario.Client{Name: "phone"})
	s.Nodes[4].Relay, s.Nodes[4].At = false, scenario.Point{3000, 0}
	l := labtest.Build(t, s)
	for _, n := range []*lab.Node{l.Node("a"), l.Node("gw-b")} {
		n.Configure(scenario.Settings{"access.interface": "br-lan"})
		_, err := n.Run("sh", "-ec", "ip link add br-lan up type bridge; ip link set wlan0 master br-lan")
		must(t, err)
	}
	if gateway := l.Node("gw-b"); gateway.Sysctl("net.bridge.bridge-nf-call-iptables", "1") == nil { // the kernel has br_netfilter
		out, err := gateway.Output(gateway.Command("run"))
		must(t, contains(fmt.Sprint(out, err), "set net.bridge.bridge-nf-call-iptables to 0"))
		must(t, gateway.Sysctl("net.bridge.bridge-nf-call-iptables", "0"))
	}
	must(t, l.Start())
	phone := l.Clients[0]
	call := labtest.Call(t, phone, l.Far, meter.CallOptions{})
	for _, to := range []string{"gw-b", "a"} {
		phone.Roam(l.Node(to), lab.Roam{})
		must(t, labtest.AwaitCall(l, call))
		must(t, phone.AwaitGateway(patience, l.Node("gw-"+to[len(to)-1:])))
	}
	labtest.NoWrongSource(t, l, call)
}

func TestLeaseSettingsReachTheClient(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, street(config.Associated,
		scenario.Settings{"mesh.prefix": "172.16.0.0/12", "dhcp.lease_time": "2h", "dhcp.dns": "[203.0.113.9]"},
		scenario.Client{Name: "laptop"}, scenario.Client{Name: "printer"}))
	laptop, printer := l.Clients[0], l.Clients[1]
	for _, n := range l.Nodes {
		n.Configure(scenario.Settings{"dhcp.fixed": "[{mac: '" + printer.MAC.String() + "', address: 172.20.0.9, name: inky}]"})
	}
	must(t, l.Start())
	must(t, contains(printer.DHCP().Log(), "address 172.20.0.9/29 router 172.20.0.10 dns 203.0.113.9 server 172.16.0.1 lease 7200"))
	if !netip.MustParsePrefix("172.16.0.0/12").Contains(laptop.Addr()) {
		t.Errorf("the laptop has %s", laptop.Addr())
	}
	for c, name := range map[*lab.Client]string{laptop: "laptop", printer: "inky"} {
		must(t, c.AwaitGateway(patience, l.Node("gw-a")))
		if seen, err := c.SeenBy(l.Node("b")); err != nil || seen.Name != name {
			t.Errorf("another island knows %s as %+v, %v", name, seen, err)
		}
		if out, err := c.Run("busybox", "ping", "-c", "1", "-W", "10", addr.Gateway(c.Addr()).String()); err != nil || !strings.Contains(out, "1 packets received") {
			t.Errorf("%s cannot ping its gateway: %v %s", name, err, out)
		}
	}
}
