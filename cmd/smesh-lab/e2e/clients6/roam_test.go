package clients6_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
	"smesh/shared/node/control"
)

// The sensor speaks only IPv6, so it is measured and sought by neighbour discovery.
func TestClientsKeepTheirSubnetsAndConnectionsWhenTheyRoam(t *testing.T) {
	t.Parallel()
	for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, yard(mode, scenario.Client{Name: "phone"}, scenario.Client{Name: "sensor", Manual: true}, friend))
			phone, sensor, friend, b := l.Client("phone"), l.Client("sensor"), l.Client("friend"), l.Node("b")
			sensor.StartIPv6()
			awaitAddresses(t, l.Clients...)
			if subnet(phone) == subnet(sensor) || subnet(phone) == subnet(friend) || !phone.Addr6().IsPrivate() {
				t.Fatalf("the clients have %s, %s and %s", subnet(phone), subnet(sensor), subnet(friend))
			}
			if seen, err := sensor.SeenBy(l.Node("a")); err == nil {
				t.Errorf("before it has sent anything, the sensor is listed as %+v", seen)
			}
			for _, c := range []*lab.Client{phone, sensor} {
				before := c.Addr6()
				call := labtest.Call(t, c, friend.In(addr.IPv6), meter.CallOptions{})
				transfer := labtest.Transfer(t, c, friend.In(addr.IPv6), meter.TransferOptions{RateMbit: 1})
				c.MoveTo(atB)
				must(t, c.AwaitRouter(patience, b))
				must(t, labtest.AwaitCall(l, call))
				must(t, transfer.Stop().Err)
				call.Stop()
				seen, err := c.SeenBy(b)
				must(t, err)
				if c.Addr6() != before || seen.Prefix6 != addr.Held(before) || seen.Address != c.Addr() {
					t.Errorf("%s had %s, has %s and %s, and is listed as %+v", c.Name, before, c.Addr6(), c.Addr(), seen)
				}
				sh(t, c.Namespace, "busybox ping -c 1 -W 10 %s%%%s", addr.Router, lab.AccessInterface)
			}

			before := subnet(sensor)
			sensor.Start()
			must(t, l.Await(patience, func() error {
				if seen, err := sensor.SeenBy(b); err != nil || !seen.Address.IsValid() || seen.Address != sensor.Addr() || seen.Prefix6 != before {
					return fmt.Errorf("with DHCP the sensor has %s, and is listed as %+v (%w)", sensor.Addr(), seen, err)
				}
				return nil
			}))
		})
	}
}

func TestBothRoutersDeliverDuringASteeredHandoff(t *testing.T) {
	t.Parallel()
	s := yard(config.Steered, scenario.Client{Name: "phone"}, friend)
	s.Links[0].Profile = medium.LTE // so that the old router is slow to leave
	l := start(t, s)
	phone, from, to := l.Client("phone"), l.Node("a"), l.Node("b")
	call := labtest.Call(t, phone, l.Client("friend").In(addr.IPv6), meter.CallOptions{Interval: 5 * time.Millisecond})
	must(t, l.Await(patience, func() error {
		phone.SetLoss(to, 0)
		phone.SetLoss(from, 0.6)
		must(t, phone.AwaitRouter(patience, to))
		from, to = to, from
		if _, down := call.Traces(); down.Stats().Duplicates == 0 {
			return errors.New("no packet has come twice")
		}
		return nil
	}))
}

func TestAnyNumberOfAddressesWorkAndCostTheRouterNothing(t *testing.T) {
	t.Parallel()
	l := start(t, yard(config.Associated, scenario.Client{Name: "phone"}, friend))
	phone, friend, a := l.Client("phone"), l.Client("friend"), l.Node("a")
	awaitPing(t, l, phone, friend)
	for host := range byte(8) {
		own := within(subnet(phone), host+1)
		sh(t, phone.Namespace, "ip address add %s dev wlan0 nodad", own)
		must(t, l.Await(patience, func() error { return ping(friend.Namespace, friend.Addr6(), own) }))
	}
	sh(t, phone.Namespace, `for i in $(seq 8); do
		ip address add fe80::a:$i/64 dev wlan0 nodad
		busybox ping -c 1 -W 1 -I fe80::a:$i%%wlan0 fe80::1%%wlan0 || true &
		busybox ping -c 1 -W 1 %sa:$i || true &
	done; wait`, subnet(friend).Addr())
	for _, device := range []string{"smesh-ap", "smesh0"} {
		if known := sh(t, a.Namespace, "ip -6 neighbour show nud all dev %s | grep -v ^ff02", device); strings.Count(known, "\n") != 1 {
			t.Errorf("on %s the router has more than its one next hop:\n%s", device, known)
		}
	}
}

func TestAClientThatSleptThroughARoamAndAPowerCutGoesOn(t *testing.T) {
	t.Parallel()
	l := start(t, yard(config.Associated, scenario.Client{Name: "phone"}, friend))
	phone, friend := l.Client("phone"), l.Client("friend")
	own := phone.Addr6()
	// It neither says that it has moved, nor hears anything meanwhile.
	phone.Roam(nil, lab.Roam{})
	phone.Roam(l.Node("b"), lab.Roam{NoUpdate: true})
	awaitPing(t, l, phone, friend)

	for _, n := range l.Nodes {
		n.Stop()
		_, err := n.Output(n.Command("cleanup"))
		must(t, err)
	}
	phone.Roam(l.Node("a"), lab.Roam{NoUpdate: true})
	for _, n := range l.Nodes {
		n.Start()
	}
	must(t, l.Await(patience, func() error {
		_ = ping(friend.Namespace, friend.Addr6(), own) // by which it shows itself
		return ping(phone.Namespace, own, friend.Addr6())
	}))
}

// A repeater's devices share its MAC, as the two addresses here do.
func TestAllLeasesOfAStationShareItsSubnet(t *testing.T) {
	t.Parallel()
	l := start(t, yard(config.Associated, scenario.Client{Name: "repeater"}, friend))
	repeater, friend, b := l.Client("repeater"), l.Client("friend"), l.Node("b")
	second := netip.MustParseAddr("10.44.3.2")
	must(t, repeater.AwaitGateway(patience, l.Node("gw"))) // by which it learns its gateway's MAC
	sh(t, repeater.Namespace, "ip address add %s/32 dev wlan0", second)
	must(t, l.Await(patience, func() error { return ping(repeater.Namespace, second, lab.FarAddr) }))
	repeater.Roam(b, lab.Roam{})
	awaitPing(t, l, friend, repeater)
	clients, err := b.Clients()
	must(t, err)
	if shared := slices.DeleteFunc(clients, func(c control.Client) bool { return c.Prefix6 != subnet(repeater) }); len(shared) != 2 {
		t.Errorf("%s is listed for %+v", subnet(repeater), shared)
	}
}

func TestDHCPCDGetsAnAddressARouteAndDNS(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, yard(config.Associated, scenario.Client{Name: "laptop", Manual: true}, friend))
	laptop, friend := l.Client("laptop"), l.Client("friend")
	hook, told := filepath.Join(laptop.Dir, "hook"), filepath.Join(laptop.Dir, "told")
	must(t, os.WriteFile(hook, fmt.Appendf(nil, "#!/bin/sh\necho $nd1_rdnss1_servers >>%s\n", told), 0o700))
	must(t, laptop.Sysctl("net.ipv6.conf.wlan0.accept_ra", "0"))
	laptop.StartIPv6()
	// It has fixed paths for its state, so it gets mounts of its own.
	_, err := l.Spawn(laptop.Namespace, laptop.Name, exec.Command("unshare", "-m", "sh", "-ec",
		`mount -t tmpfs none /run; mount -t tmpfs none /var/lib; mount -t sysfs none /sys; printf 'nodelay\nnoarp\nslaac private temporary\n' >/run/conf
		exec dhcpcd -B --nodev -f /run/conf -c "$0" wlan0`, hook))
	must(t, err)
	awaitAddresses(t, laptop, friend)
	server := netip.PrefixFrom(laptop.Addr6(), 48).Masked().Addr().Next()
	awaitOutput(t, l, laptop.Namespace, "cat "+told, server.String())

	call := labtest.Call(t, laptop, friend.In(addr.IPv6), meter.CallOptions{})
	laptop.Roam(l.Node("b"), lab.Roam{Gap: 20 * time.Millisecond})
	must(t, labtest.AwaitCall(l, call))
}
