package exits_test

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
	"smesh/shared/node/control"
)

func TestConnectionsOutliveLinesSitesAndAddresses(t *testing.T) {
	t.Parallel()
	m := start(t, scenario.TwoSites())
	m.awaitLine("lte", "lte")
	m.awaitLine("router", "dsl")
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	flowing, end := m.talk(m.phone)

	m.Node("dsl").Uplink.SetDark(true)
	m.awaitLine("router", "lte")
	flowing()
	m.Node("dsl").Uplink.SetDark(false)
	m.awaitLine("router", "dsl")

	m.powerOff("dsl")
	m.awaitLine("router", "lte")
	flowing()

	labtest.NoWrongSource(t, m.Lab) // later, what is on the line has the old address
	m.Node("lte").Uplink.ChangeAddress()
	flowing()
	m.Node("lte").Uplink.Stall(1500 * time.Millisecond)
	end()
}

func TestARoamBetweenSitesNeedsNoOwnershipMessage(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Links = scenario.Chain("dsl", "router") // the sites meet only at the exit
	s.Nodes = append(s.Nodes[:3], s.Nodes[4])
	s.Settings = scenario.Settings{"mesh.fast_path": "always"}
	m := start(t, s)
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	flowing, end := m.talk(m.phone)
	listening := labtest.Call(t, m.phone, m.Far, meter.CallOptions{Direction: meter.Down})
	before := labtest.QuietIGMG(t, m.Lab)
	leaked := m.watchSites("dsl", "lte")

	for _, stop := range []struct{ router, line string }{{"lte", "lte"}, {"dsl", "dsl"}, {"router", "dsl"}, {"lte", "lte"}} {
		m.phone.Roam(m.Node(stop.router), lab.Roam{Gap: lab.WalkGap})
		m.must(m.Await(patience, func() error {
			seen, err := m.phone.SeenBy(m.Node("exit"))
			if err == nil && (seen.Router != stop.router || seen.Exit != "exit" || seen.Line != stop.line) {
				err = fmt.Errorf("the exit sees %+v, and not %+v", seen, stop)
			}
			return err
		}))
		flowing()
		m.must(m.Await(patience, func() error { return resolve(m.phone, time.Second) }))
		m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	}
	if sent := labtest.QuietIGMG(t, m.Lab) - before; sent > 0 {
		t.Errorf("four roams took %d ownership messages", sent)
	}
	if n := leaked(); n > 0 {
		t.Errorf("%d packets left from the sites' own addresses", n)
	}
	for command, want := range map[string]string{"status": "exit (exit) by the line of dsl", "nodes": "exit", "clients": "lte, to exit by the line of lte"} {
		if out, err := m.Node("router").Output(m.Node("router").Command(command)); err != nil || !strings.Contains(out, want) {
			t.Errorf("%s lacks %q: %v\n%s", command, want, err, out)
		}
	}
	// A flow that only receives has left the old site's line too.
	m.powerOff("dsl")
	m.must(labtest.AwaitCall(m.Lab, listening))
	end()
}

func TestFlowsKeepTheirLineInBothDirections(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Nodes[1].Uplink.RateMbit, s.Nodes[4].Uplink.RateMbit = 2, 20
	s.Settings = scenario.Settings{"mesh.fast_path": "always"}
	m := start(t, s)
	m.awaitLine("lte", "lte")
	m.awaitLine("router", "dsl")
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	flood := labtest.Call(t, m.phone, m.Far, meter.CallOptions{Direction: meter.Down, Size: 1000, Interval: 3 * time.Millisecond})

	// A busy machine can make a line suspect for a moment, which places a flow otherwise.
	m.must(m.Await(patience, func() error {
		m.awaitLine("router", "lte")
		fresh := labtest.Transfer(t, m.phone, m.Far, meter.TransferOptions{RateMbit: 0.5})
		defer func() { m.must(fresh.Stop().Err) }()
		for _, site := range []string{"dsl", "lte"} {
			m.must(m.Node(site).Nft(fmt.Sprintf(countRelayed, lab.FarAddr, fresh.Source().Port())))
		}
		m.must(m.Sleep(time.Second))
		return errors.Join(m.onlyBy("flood", "dsl", "lte"), m.onlyBy("up", "lte", "dsl"), m.onlyBy("down", "lte", "dsl"))
	}))
	flood.Stop()
	labtest.NoWrongSource(t, m.Lab, flood)
}

const countRelayed = `table ip relayed
delete table ip relayed
table ip relayed {
	counter flood {}
	counter up {}
	counter down {}
	chain forward {
		type filter hook forward priority -20; iifname != "smesh0" accept
		ip saddr %[1]s meta l4proto udp counter name flood accept
		ip saddr %[1]s tcp dport %[2]d counter name down accept
		ip daddr %[1]s tcp sport %[2]d counter name up accept
	}
}`

func (m mesh) onlyBy(flow, site, other string) error {
	by, err := m.Node(site).Counter("relayed", flow)
	m.must(err)
	astray, err := m.Node(other).Counter("relayed", flow)
	m.must(err)
	if by == 0 || astray > 0 {
		return fmt.Errorf("%s: %d packets by %s, and %d by %s", flow, by, site, astray, other)
	}
	return nil
}

func TestTwoExitsShareTheClients(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Nodes = append(s.Nodes, scenario.Node{Name: "second", Relay: true, Uplink: &scenario.Uplink{Exit: true}})
	s.Clients = []scenario.Client{{Name: "a", Address: netip.MustParseAddr("10.5.0.1")}, {Name: "b", Address: netip.MustParseAddr("10.5.0.9")}}
	m := start(t, s)
	m.awaitStatus("dsl", "under two exits", func(s control.Status) bool { return len(s.Exits) == 2 })
	m.awaitStatus("lte", "under two exits", func(s control.Status) bool { return len(s.Exits) == 2 })
	var owners []*lab.Node
	for _, c := range m.Clients {
		var seen control.Client
		m.must(m.Await(patience, func() (err error) {
			_, _ = c.Gateway(time.Second) // a client with a fixed address is found when it sends
			if seen, err = c.SeenBy(m.Node("dsl")); err == nil && (seen.Exit == "" || seen.Address != c.Spec.Address) {
				err = fmt.Errorf("%s has no exit", c.Name)
			}
			return err
		}))
		owners = append(owners, m.Node(seen.Exit))
		m.must(c.AwaitGateway(patience, m.Node(seen.Exit)))
	}
	if owners[0] == owners[1] {
		t.Fatalf("both clients have %s", owners[0].Name)
	}
	_, end := m.talk(m.phone)
	m.phone.Roam(m.Node("lte"), lab.Roam{})
	m.must(m.phone.AwaitGateway(patience, owners[0]))

	m.powerOff(owners[1].Name)
	m.must(m.Clients[1].AwaitGateway(patience, owners[0]))
	_, endStandIn := m.talk(m.Clients[1])
	m.powerOn(owners[1].Name)
	m.must(m.Clients[1].AwaitGateway(patience, owners[1]))
	end()
	endStandIn()
}
