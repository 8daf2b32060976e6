package wired_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

var dualStack = scenario.Uplink{IPv6: true, Profile: medium.Profile{RoundTrip: 2 * ms}}

func list(n *lab.Node, peers ...netip.Addr) {
	n.Configure(scenario.Settings{"uplink.peers": strings.ReplaceAll(fmt.Sprintf("%q", peers), " ", ", ")})
}

// The gateways' IPv4 still reaches the far end.
func (p *pair) closeIPv4(ports string) (lift func()) {
	return p.filter("closed", "meta nfproto ipv4 udp dport "+ports+" drop")
}

func TestGatewaysLinkUpOverIPv6(t *testing.T) {
	t.Parallel()
	narrow, pppoe := dualStack, dualStack
	narrow.Profile.PathMTU, pppoe.MTU = 1280, 1492
	for name, east := range map[string]scenario.Uplink{"plain": dualStack, "PPPoE": pppoe, "narrow": narrow} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := build(t, dualStack, east)
			list(p.west, p.east.Uplink.Public6())
			list(p.east)
			p.closeIPv4("4797-4798")
			fragments := p.count("fragments", "exthdr frag exists")
			f := p.serve().open()
			p.roam(p.east)
			f.goOn()
			p.east.Restart()
			f.goOn()
			switch name {
			case "narrow":
				p.awaitWarning(p.west, true, "path to east", "1280 bytes")
			case "plain":
				if n := fragments(); n > 0 {
					t.Errorf("%d fragments crossed the Internet", n)
				}
				p.keepsClass("udp sport 4798 ip6 dscp", 1)
			default:
				p.awaitWarning(p.east, false, "narrow")
			}
			f.end()
		})
	}
}

func TestGatewaysOfOneIslandFindEachOtherOverIPv6(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, scenario.Scenario{
		Nodes: []scenario.Node{{Name: "west", Uplink: &dualStack}, {Name: "east", Uplink: &dualStack}},
		Links: scenario.Chain("west", "east"),
	})
	p := &pair{Lab: l, t: t, west: l.Node("west"), east: l.Node("east")}
	list(p.west)
	list(p.east)
	p.closeIPv4("4797-4798")
	must(t, l.Start())
	p.awaitTraffic("ipv6")
}

func (p *pair) awaitTraffic(family string) {
	p.t.Helper()
	carried := p.count("carried_"+family, "meta nfproto "+family+" udp dport 4798 @th,64,8 4 udp length > 100")
	must(p.t, p.Await(patience, func() error {
		if n := carried(); n < 4 {
			return fmt.Errorf("WireGuard has carried %d packets over %s", n, family)
		}
		return nil
	}))
}

func TestALinkToANamePrefersIPv4AndOutlivesIt(t *testing.T) {
	t.Parallel()
	p := build(t, dualStack, dualStack)
	hosts := filepath.Join(p.Dir, "hosts")
	must(t, os.WriteFile(hosts, fmt.Appendf(nil, "%s east.example\n%s east.example\n", p.east.Uplink.Public6(), p.east.Uplink.Public()), 0o644))
	must(t, unix.Mount(hosts, "/etc/hosts", "", unix.MS_BIND, "")) // the lab's mounts are its own
	defer func() { must(t, unix.Unmount("/etc/hosts", 0)) }()
	p.west.Configure(scenario.Settings{"uplink.peers": "east.example"})
	list(p.east)
	over6 := p.count("over6", "meta nfproto ipv6 udp dport 4798")
	p.serve().awaitTraffic("ipv4")
	if n := over6(); n > 0 {
		t.Errorf("%d packets went over IPv6", n)
	}
	p.closeIPv4("4797-4798")
	p.awaitTraffic("ipv6")
	p.awaitLink()
}

func TestALinkTakesTheFamilyInWhichWireGuardGetsThrough(t *testing.T) {
	t.Parallel()
	p := build(t, dualStack, dualStack)
	list(p.west, p.east.Uplink.Public6(), p.east.Uplink.Public())
	list(p.east)
	p.closeIPv4("4798")
	p.start(p.Nodes...)
	t.Log("linked after", p.awaitLink())
}

// The exit has two IPv6 addresses, and one site has no IPv4 at all. The other is linked over IPv4.
func TestAnExitIsJoinedAndUsedOverIPv6(t *testing.T) {
	t.Parallel()
	exitLine := scenario.Uplink{IPv6: true, Exit: true}
	p := build(t, scenario.Uplink{IPv6: true}, scenario.Uplink{NAT: true}, scenario.Node{Name: "exit", Relay: true, Uplink: &exitLine})
	exit := p.Node("exit")
	dialled := exit.Uplink.Public6().Next()
	_, err := p.west.Run("ip", "-4", "address", "flush", "dev", lab.UplinkInterface)
	must(t, err)
	list(p.west, exit.Uplink.Public6())
	list(p.east, exit.Uplink.Public())
	must(t, os.Remove(p.west.KeyFile()))
	exit.Start()
	must(t, p.AwaitMesh(patience, exit))
	p.run(p.west, "join", p.run(exit, "invite"))

	_, err = exit.Run("ip", "address", "add", dialled.String()+"/64", "dev", lab.UplinkInterface, "nodad", "preferred_lft", "0")
	must(t, err)
	list(p.west, dialled)
	p.filter("firewall", fmt.Sprintf("ip6 saddr != %s ip6 daddr %s udp sport 4797-4798 drop", dialled, p.west.Uplink.Public6()))
	must(t, p.Start())
	must(t, p.phone.AwaitGateway(patience, exit))
	f := p.open()
	f.goOn()
	p.roam(p.east)
	f.goOn()
	f.end()
}
