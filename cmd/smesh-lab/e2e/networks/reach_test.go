package networks_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

func TestReachIsOneWayThroughEveryRoam(t *testing.T) {
	t.Parallel()
	for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			l := site(t, mode, scenario.Settings{"networks": rules, "mesh.fast_path": "always"},
				place{"staff", "middle", staffNetwork}, place{"guest", "west", guestNetwork}, place{"other", "east", guestNetwork})
			start(t, l)
			staff, guest, other := l.Clients[0], l.Clients[1], l.Clients[2]
			never(t, "from guest to staff", stream(t, guest, staff))
			never(t, "from guest to guest", stream(t, guest, other))

			online := labtest.Transfer(t, guest, l.Far, meter.TransferOptions{RateMbit: 0.1})
			transfers, calls := []*meter.Transfer{online}, []*meter.Call{}
			for _, f := range families {
				// The end that opened these has nothing to say that would open them again.
				calls = append(calls, labtest.Call(t, staff, guest.In(f), meter.CallOptions{Direction: meter.Down}))
				transfers = append(transfers, labtest.Transfer(t, staff, guest.In(f), meter.TransferOptions{RateMbit: 0.1}))
				must(t, l.Await(patience, func() error { return ping(staff, guest.In(f).Addr(), "-s", "3000") }))
				must(t, l.Await(patience, func() error { return refused(staff, guest.In(f).Addr()) }))
				if connects(guest, staff.In(f)) || ping(guest, staff.In(f).Addr()) == nil {
					t.Errorf("the guest opens connections to staff in %s", f)
				}
			}
			for _, p := range []place{{"guest", "east", guestNetwork}, {"staff", "west", staffNetwork}, {"guest", "middle", guestNetwork}, {"staff", "middle", staffNetwork}} {
				move(t, l, l.Client(p.client), p.router, p.network)
				for _, call := range calls {
					must(t, labtest.AwaitCall(l, call))
				}
				for i, transfer := range transfers {
					awaitMore(t, l, fmt.Sprint("transfer ", i, " after ", p), transfer.Received)
				}
			}
			must(t, online.Stop().Err)
			l.Node("middle").Restart()
			must(t, l.AwaitMesh(patience, l.Nodes...))
			awaitMore(t, l, "a transfer after a restart", transfers[1].Received)
			for _, name := range []string{"west", "middle"} {
				fresh, err := l.Namespace()
				must(t, err)
				must(t, fresh.Nft(sh(t, l.Node(name).Namespace, "nft list ruleset")))
			}
		})
	}
}

// refused wants the ICMP error of a closed port.
func refused(from *lab.Client, to netip.Addr) error {
	return from.Do(func() error {
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, 9)))
		if err != nil {
			return err
		}
		defer conn.Close()
		err = errors.Join(conn.SetDeadline(time.Now().Add(time.Second)), errOf(conn.Write([]byte{1})), errOf(conn.Read(make([]byte, 1))))
		if errors.Is(err, syscall.ECONNREFUSED) {
			return nil
		}
		return fmt.Errorf("no error came back from %s: %w", to, err)
	})
}

func TestRightsGoWithTheNetworkAndNotWithTheMAC(t *testing.T) {
	t.Parallel()
	for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			l := site(t, mode, scenario.Settings{"networks": rules},
				place{"server", "west", staffNetwork}, place{"laptop", "middle", staffNetwork}, place{"copy", "east", guestNetwork})
			start(t, l)
			server, laptop, copier := l.Clients[0], l.Clients[1], l.Clients[2]
			download := labtest.Transfer(t, laptop, server, meter.TransferOptions{RateMbit: 0.2})
			sent := stream(t, laptop, server)

			// A guest takes the laptop's MAC and address, at another router and then at the same.
			must(t, copier.DHCP().Stop())
			sh(t, copier.Namespace, `ip link set wlan0 address %s; ip -4 address flush dev wlan0; ip address add %[2]s/29 dev wlan0
				ip route replace default via %s`, laptop.MAC, laptop.Addr(), laptop.Addr().Next())
			target, decoy := listen(t, server, 0), listen(t, copier, 7000)
			never(t, "from the copy to staff", count(target))
			never(t, "for the laptop, at the copy", count(decoy))
			pester(t, decoy, netip.AddrPortFrom(server.Addr(), portOf(target)))
			pester(t, listen(t, server, 0), netip.AddrPortFrom(laptop.Addr(), 7000))
			for _, router := range []string{"east", "middle"} {
				copier.Join(l.Node(router), guestNetwork)
				awaitMore(t, l, "the count of forgeries", func() int { return int(l.Node("middle").Count("access_forged_network")) })
			}
			copier.Join(nil, "")
			awaitWarning(t, l, l.Node("middle"), "client-forged", laptop.MAC.String())
			must(t, errors.Join(decoy.Close(), target.Close()))

			laptop.Join(l.Node("middle"), guestNetwork)
			sh(t, laptop.Namespace, "ip neighbour flush all") // as a station does
			awaitStill(t, l, "the stream to staff", sent.Load)
			awaitStill(t, l, "the download from staff", download.Received)
			before := sent.Load() + download.Received()
			move(t, l, laptop, "middle", guestNetwork)
			must(t, l.Await(patience, func() error { return ping(server, laptop.Addr()) }))
			move(t, l, laptop, "east", guestNetwork)
			if sent.Load()+download.Received() != before {
				t.Error("as a guest, the laptop went on with what it had opened")
			}
			laptop.Join(l.Node("west"), staffNetwork)
			sh(t, laptop.Namespace, "ip neighbour flush all")
			move(t, l, laptop, "west", staffNetwork)
			awaitMore(t, l, "the stream to staff", sent.Load)
		})
	}
}

func TestNoWayLeadsThroughAGatewaysAddressOrABridge(t *testing.T) {
	t.Parallel()
	l := site(t, config.Associated, scenario.Settings{"networks": rules},
		place{"server", "middle", staffNetwork}, place{"staff", "east", staffNetwork}, place{"near", "west", guestNetwork}, place{"far", "east", guestNetwork})
	west, middle := l.Node("west"), l.Node("middle")
	sh(t, middle.Namespace, "ip link add br-guest up type bridge; ip link set wlan-guest master br-guest")
	middle.Configure(scenario.Settings{"access.networks": "{guest: br-guest}"})
	start(t, l)
	server, staff := l.Clients[0], l.Clients[1]
	if ports := sh(t, middle.Namespace, "bridge -d link"); !strings.Contains(ports, "isolated on") {
		t.Errorf("the guests' bridge is open:\n%s", ports)
	}
	west.Configure(scenario.Settings{"uplink.forward": fmt.Sprintf(`[{protocol: udp, port: 7001, to: "%[1]s:7001"}, {protocol: udp, port: 7002, to: "%[1]s:7002"},
  {protocol: udp, port: 7001, to: "[%[2]s]:7001"}, {protocol: udp, port: 7002, to: "[%[2]s]:7004"}]`, server.Addr(), server.Addr6())})
	west.Restart()
	must(t, l.AwaitMesh(patience, l.Nodes...))
	publics := func(gateway *lab.Node, port uint16) []netip.AddrPort {
		return []netip.AddrPort{netip.AddrPortFrom(gateway.Uplink.Public(), port), netip.AddrPortFrom(gateway.Uplink.Public6(), port)}
	}
	never(t, "from guests to a forwarded port", count(listen(t, server, 7001)))
	for _, guest := range l.Clients[2:] {
		// They also try to meet at their own translated ports.
		conn := listen(t, guest, 7003)
		never(t, "between guests", count(conn))
		pester(t, conn, slices.Concat(publics(west, 7001), publics(west, 7003), publics(l.Node("east"), 7003))...)
	}
	pester(t, listen(t, staff, 0), publics(west, 7002)...)
	for _, port := range []int{7002, 7004} {
		awaitMore(t, l, fmt.Sprint("staff's hairpin to ", port), count(listen(t, server, port)).Load)
	}

	// The interface goes, and comes again.
	guest := l.Client("near")
	move(t, l, guest, "middle", guestNetwork)
	sh(t, middle.Namespace, "ip link del br-guest")
	awaitWarning(t, l, middle, "link-br-guest", "access.networks")
	sh(t, middle.Namespace, "ip link add br-guest up type bridge; ip link set wlan-guest master br-guest")
	move(t, l, guest, "middle", guestNetwork)
	middle.Stop()
	must(t, errOf(command(middle, "cleanup")))
	if left := sh(t, middle.Namespace, "ip -o link; nft list tables"); strings.Contains(left, "smesh") {
		t.Errorf("after cleanup there are:\n%s", left)
	}
	sh(t, middle.Namespace, "ip address add 192.168.1.1/24 dev br-guest")
	if out, err := command(middle, "check"); err == nil || !strings.Contains(out, "access.networks: br-guest is a bridge with the address") {
		t.Errorf("the owner's bridge is taken: %s", out)
	}
}

func TestIsolationIsNeverSilentlyAbsent(t *testing.T) {
	t.Parallel()
	l := site(t, config.Associated, nil, place{"staff", "middle", staffNetwork}, place{"guest", "west", guestNetwork}, place{"other", "west", guestNetwork},
		place{"unaware", "east", staffNetwork})
	west, middle, east := l.Nodes[0], l.Nodes[1], l.Nodes[2]
	west.Configure(scenario.Settings{"access.interface": ""})
	middle.Configure(scenario.Settings{"access.networks": ""})
	east.Configure(scenario.Settings{"access.networks": ""})
	middle.RunReleased(true)
	must(t, l.Start())
	staff, guest, other := l.Clients[0], l.Clients[1], l.Clients[2]
	leak := func(from, to *lab.Client) {
		target := listen(t, to, 0)
		never(t, "from "+from.Name+" to "+to.Name, count(target))
		pester(t, listen(t, from, 0), netip.AddrPortFrom(to.Addr(), portOf(target)))
	}
	leak(guest, staff)
	leak(guest, other)
	awaitWarning(t, l, west, "network-unknown", guestNetwork)
	awaitWarning(t, l, east, "network-unknown", guestNetwork)
	must(t, l.Await(patience, func() error { return ping(guest, lab.FarAddr) }))
	if connects(staff, guest) {
		t.Error("a network with no rules is reached")
	}

	if out, err := publish(t, west, "networks: "+rules); err == nil || !strings.Contains(out, "too old: middle;") {
		t.Errorf("settings that middle cannot enforce: %s", out)
	}
	west.Configure(scenario.Settings{"networks": rules})
	west.Restart()
	awaitWarning(t, l, west, "networks-too-old", "middle")
	awaitWarning(t, l, east, "networks-differ", "west")
	must(t, labtest.AwaitCall(l, labtest.Call(t, staff, guest, meter.CallOptions{})))
	if connects(l.Client("unaware"), guest) {
		t.Error("a router reaches a network that it does not know")
	}

	// A gateway shuts out what an old router lets in.
	call := labtest.Call(t, staff, l.Far, meter.CallOptions{Direction: meter.Up})
	if out, err := command(west, "block", "staff"); err != nil || !strings.Contains(out, "upgrade them: middle") {
		t.Errorf("a block that middle cannot keep: %v: %s", err, out)
	}
	awaitStill(t, l, "the call", arrivals(call))
	awaitWarning(t, l, east, "blocks-too-old", "middle")
}

func TestConnectionsIntoAnotherNetworkOutliveARouter(t *testing.T) {
	t.Parallel()
	l := site(t, config.Associated, nil, place{"staff", "east", staffNetwork}, place{"guest", "west", guestNetwork})
	start(t, l)
	staff, east := l.Clients[0], l.Node("east")
	never(t, "from guest to staff", stream(t, l.Clients[1], staff))
	must(t, errOf(publish(t, east, "networks: "+rules)))
	must(t, l.Await(patience, func() error {
		if status, err := l.Node("middle").Status(); err != nil || len(status.Warnings) > 0 {
			return fmt.Errorf("middle warns of %v (%w)", status.Warnings, err)
		}
		return ping(staff, l.Clients[1].Addr())
	}))
	download := labtest.Transfer(t, staff, l.Clients[1], meter.TransferOptions{RateMbit: 0.1})
	east.Silence(true)
	staff.Join(l.Node("middle"), staffNetwork)
	must(t, l.Await(patience, func() error { return ping(staff, lab.FarAddr) }))
	awaitMore(t, l, "the download", download.Received)
}
