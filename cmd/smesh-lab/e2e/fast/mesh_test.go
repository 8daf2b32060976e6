package fast_test

import (
	"bytes"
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
	"smesh/shared/kernel/fastpath"
)

// startWith runs the daemons with only these capabilities.
func startWith(t *testing.T, capabilities string) *lab.Lab {
	t.Helper()
	l := labtest.Build(t, line())
	labtest.Confine(t, l, capabilities)
	must(t, l.Start())
	return l
}

// The kernel checks programs more strictly for a process with fewer capabilities than root.
func TestEveryStepWorksWithThePackagesCapabilities(t *testing.T) {
	const capabilities = labtest.WithoutBPF + ",+bpf"
	l := startWith(t, capabilities)
	_, down := openFlow(t, l)
	down.awaitCached(l, l.Nodes...)
	l = startWith(t, capabilities) // with no count left over
	up, _ := openFlow(t, l)
	up.awaitCached(l, l.Nodes...)
}

func TestTheMeshWorksWhereProgramsAreRefused(t *testing.T) {
	l := startWith(t, labtest.WithoutBPF)
	call := labtest.Call(t, l.Clients[0], l.Far, meter.CallOptions{})
	for _, n := range l.Nodes {
		must(t, l.Await(patience, func() error {
			if lines := strings.Count(n.Log(), "without the fast path"); lines != 1 {
				return fmt.Errorf("%s has %d log lines about the fast path, want one", n.Name, lines)
			}
			return nil
		}))
	}
	must(t, labtest.AwaitCall(l, call))
}

func TestPacketsArriveAsByTheLongWay(t *testing.T) {
	t.Parallel()
	s := line()
	s.Links[0].MTU = 1400 // so that the relay must fragment some
	l := labtest.Start(t, s)
	up, down := openFlow(t, l)
	up6, down6 := openFlowIn(t, l, addr.IPv6)
	for _, w := range []way{down, up, down6, up6} {
		// In IPv6 the sender of a longer one is told to cut it.
		longest := addr.Pick(addr.FamilyOf(w.address.Addr()), 1600, 1300)
		must(t, l.Sleep(2*fastpath.Lifetime))
		slow := w.cross(bytes.Repeat([]byte{1}, longest))
		w.awaitCached(l, l.Node("router"), l.Node("gw"))
		for size := 0; size < longest; size += 7 {
			for _, payload := range [][]byte{bytes.Repeat([]byte{byte(size)}, size), []byte("short")} {
				if got := w.cross(payload); got.ttl != slow.ttl || got.source != slow.source {
					t.Fatalf("%d bytes came from %s with a TTL of %d, want %s and %d", len(payload), got.source, got.ttl, slow.source, slow.ttl)
				}
			}
		}
		// With this time to live, a packet dies at the last hop that counts.
		const usual = 64
		for ttl := 1; ttl <= usual-slow.ttl; ttl++ {
			w.setTTL(ttl)
			w.send([]byte("spent"))
			w.setTTL(usual)
			w.cross([]byte("alive"))
		}
	}
}

func TestAnEntryServesNoOtherMAC(t *testing.T) {
	t.Parallel()
	s := line()
	s.Clients = append(s.Clients, scenario.Client{Name: "thief"})
	l := labtest.Start(t, s)
	phone, thief := l.Clients[0], l.Clients[1]
	up, _ := openFlow(t, l)
	up.awaitCached(l, l.Node("router"))

	must(t, thief.Nft(fmt.Sprintf("table ip forge { chain out { type filter hook postrouting priority 0; ip daddr %s ip saddr set %s; }; }",
		lab.FarAddr, phone.Addr())))
	forged := way{t, listen(t, thief), up.to, up.address}
	for range 200 {
		forged.send([]byte("forged"))
		up.cross([]byte("honest"))
	}
	must(t, l.Await(patience, func() error {
		if l.Node("router").Count("access_forged_source") == 0 {
			return errors.New("the router counts no forged packet")
		}
		return nil
	}))
}

func TestAnotherFirewallIsObeyed(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, line())
	for _, c := range []struct {
		node, hook string
		down       bool
	}{{"router", "forward", false}, {"relay", "forward", false}, {"gw", "input", false}, {"router", "input", true}, {"gw", "output", true}} {
		n := l.Node(c.node)
		w, down := openFlow(t, l)
		if c.down {
			w = down
		}
		w.awaitCached(l, n)
		must(t, n.Nft("table ip other { chain c { type filter hook "+c.hook+" priority 0; ip protocol udp drop; }; }"))
		w.awaitClosed(l)
		must(t, n.Nft("delete table ip other"))
	}
}

func TestTheSettingSendsEveryPacketTheLongWay(t *testing.T) {
	t.Parallel()
	s := line()
	s.Nodes[2].Settings = scenario.Settings{"mesh.fast_path": "never"}
	l := labtest.Start(t, s)
	router := l.Node("router")
	up, down := openFlow(t, l)
	down.awaitCached(l, l.Node("gw"), l.Node("relay")) // by when the router would have them too

	must(t, router.Nft("table ip other { counter seen {}; chain c { type filter hook forward priority 0; ip protocol udp counter name seen; }; }"))
	const each = 200
	for range each {
		up.cross(nil)
		down.cross(nil)
	}
	seen, err := router.Counter("other", "seen")
	must(t, err)
	if fast := router.Count("fast_packets"); seen != 2*each || fast > 0 {
		t.Errorf("the firewall saw %d packets of %d, and %d had an entry", seen, 2*each, fast)
	}
}

// circuit is a pair of interfaces through which a node forwards a packet to itself until
// its time to live is spent. Even a slow machine thus makes a node busy.
const circuit = `ip link add there up type veth peer back address 02:00:00:00:00:02; ip link set back up
	cd /proc/sys/net/ipv4/conf; echo 1 >back/forwarding; echo 1 >back/accept_local; echo 0 >back/rp_filter
	ip address add 192.0.2.1/30 dev there; ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev there`

func TestByDefaultOnlyABusyNodeHasAFlowCache(t *testing.T) {
	t.Parallel()
	s := line()
	s.Settings = nil
	l := labtest.Start(t, s)
	call := labtest.Call(t, l.Clients[0], l.Far, meter.CallOptions{})
	must(t, l.Sleep(3*time.Second)) // three looks at the rate
	for _, n := range l.Nodes {
		if fast := n.Count("fast_packets"); fast > 0 {
			t.Errorf("%s gave entries to %d packets of one call", n.Name, fast)
		}
	}
	call.Stop()
	up, _ := openFlow(t, l)
	for _, n := range l.Nodes {
		_, err := n.Run("sh", "-ec", circuit)
		must(t, err)
		load := way{t: t, from: listen(t, host{n, netip.MustParseAddr("192.0.2.1")}), address: netip.MustParseAddrPort("192.0.2.2:9")}
		load.setTTL(255)
		must(t, l.Await(patience, func() error {
			for range 100 {
				load.send(nil)
			}
			for range 20 {
				up.cross(nil)
			}
			if n.Count("fast_packets") == 0 {
				return fmt.Errorf("%s is busy, and gives no entries", n.Name)
			}
			return nil
		}))
	}
}

func TestConnectionsRoamWithAFullFlowCache(t *testing.T) {
	t.Parallel()
	s := line()
	s.Nodes = append(s.Nodes,
		scenario.Node{Name: "next", At: scenario.Point{1000, 0}},
		scenario.Node{Name: "island", At: scenario.Point{2000, 0}, Uplink: &scenario.Uplink{}})
	s.Links = append(s.Links, scenario.Chain("relay", "next")...)
	l := labtest.Start(t, s)
	phone := l.Clients[0]
	up, down := openFlow(t, l)
	public := up.cross(nil).source
	download := labtest.Transfer(t, phone, l.Far, meter.TransferOptions{RateMbit: 4})
	for _, name := range []string{"next", "island", "router", "next"} {
		down.awaitCached(l, l.Node("gw"))
		phone.Roam(l.Node(name), lab.Roam{})
		must(t, phone.AwaitRouter(patience, l.Node(name)))
		if got := up.cross(nil).source; got != public {
			t.Errorf("at %s the flow comes from %s, want %s", name, got, public)
		}
	}
	must(t, download.Stop().Err)
	labtest.NoWrongSource(t, l)
}

func TestFlowsShareAnEntryOnlyWhileNoneIsPlaced(t *testing.T) {
	t.Parallel()
	s := line()
	s.Nodes = append(s.Nodes, scenario.Node{Name: "spare", Relay: true, Uplink: &scenario.Uplink{}, Manual: true})
	s.Links = append(s.Links, scenario.Chain("gw", "spare")...)
	l := labtest.Start(t, s)
	router := l.Node("router")
	up, _ := openFlow(t, l)
	// skipped opens flows beside an old one, and counts those that the router's rules did not see.
	skipped := func() int {
		const flows = 20
		must(t, router.Nft("add table ip other; delete table ip other; "+
			"table ip other { counter seen {}; chain c { type filter hook forward priority 0; udp length 11 counter name seen; }; }"))
		for range flows {
			fresh := way{t, listen(t, l.Clients[0]), up.to, up.address}
			up.cross([]byte("earn an entry"))
			fresh.cross([]byte("new"))
		}
		seen, err := router.Counter("other", "seen")
		must(t, err)
		return flows - seen
	}
	must(t, l.Await(patience, func() error {
		if skipped() == 0 {
			return errors.New("each new flow takes the long way")
		}
		return nil
	}))

	l.Node("spare").Start()
	must(t, l.Await(patience, func() error {
		_, err := router.Run("nft", "list", "table", "ip", "smesh_balance")
		return err
	}))
	_, err := router.Status() // answered after the flush that follows the new table
	must(t, err)
	if n := skipped(); n > 0 {
		t.Errorf("%d new flows took another's way, and were not placed", n)
	}
}
