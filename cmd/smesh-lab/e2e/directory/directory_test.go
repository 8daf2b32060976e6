// Package directory_test checks, with the real daemons, a mesh whose routers know only some of its clients.
package directory_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
	"smesh/shared/node/control"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const patience = labtest.Patience

var must = labtest.Must

// street is a row of routers between two gateways, with the client ann at a and bob at e.
func street(t *testing.T, mode config.Mode, settings scenario.Settings) *lab.Lab {
	t.Helper()
	names := []string{"west", "a", "b", "c", "d", "e", "east"}
	s := scenario.Scenario{Mode: mode, Settings: settings, Links: scenario.ChainOf(medium.WiFi, names...)}
	for i, name := range names {
		s.Nodes = append(s.Nodes, scenario.Node{Name: name, At: scenario.Point{1000 * float64(i), 0}})
	}
	s.Nodes[0].Uplink, s.Nodes[6].Uplink = &scenario.Uplink{IPv6: true}, &scenario.Uplink{IPv6: true}
	s.Nodes[0].Settings = scenario.Settings{"mesh.directory": "always"}
	s.Clients = []scenario.Client{{Name: "ann", At: s.Nodes[1].At}, {Name: "bob", At: s.Nodes[5].At}}
	return labtest.Build(t, s)
}

func start(t *testing.T, l *lab.Lab) (ann, bob *lab.Client) {
	t.Helper()
	must(t, l.Start())
	for _, c := range l.Clients {
		must(t, c.AwaitAddr6(patience))
	}
	return l.Client("ann"), l.Client("bob")
}

func routes(t *testing.T, n *lab.Node, to *lab.Client) bool {
	t.Helper()
	table, err := n.Run("ip", "route", "show", "table", "4790")
	must(t, err)
	return slices.Contains(strings.Fields(table), to.Addr().String())
}

func ping(from, to *lab.Client, family addr.Family) error {
	_, err := from.Run("busybox", "ping", "-c1", "-W1", to.In(family).Addr().String())
	return err
}

func awaitTransfer(t *testing.T, l *lab.Lab, transfer *meter.Transfer) {
	t.Helper()
	before := transfer.Received()
	must(t, l.Await(patience, func() error {
		if transfer.Received() == before {
			return errors.New("a transfer stands still")
		}
		return nil
	}))
}

func TestConnectionsOutlastMovesAtTheSameMomentAndRestarts(t *testing.T) {
	t.Parallel()
	for _, mode := range []config.Mode{config.Associated, config.Steered} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			l := street(t, mode, nil)
			ann, bob := start(t, l)
			slow := meter.TransferOptions{RateMbit: 0.1}
			transfers := []*meter.Transfer{labtest.Transfer(t, ann, l.Far, slow), labtest.Transfer(t, ann, bob, slow), labtest.Transfer(t, bob, ann.In(addr.IPv6), slow)}
			calls := []*meter.Call{labtest.Call(t, ann, l.Far, meter.CallOptions{Direction: meter.Down}), labtest.Call(t, ann, bob, meter.CallOptions{})}
			alive := func() {
				t.Helper()
				for _, call := range calls {
					must(t, labtest.AwaitCall(l, call))
				}
				for _, transfer := range transfers {
					awaitTransfer(t, l, transfer)
				}
			}
			alive()
			// Steps to a neighbour, and leaps to a router that has never heard of the client.
			for _, to := range [][2]string{{"b", "d"}, {"e", "a"}, {"d", "west"}} {
				ann.Join(l.Node(to[0]), config.DefaultNetwork)
				bob.Join(l.Node(to[1]), config.DefaultNetwork)
				must(t, errors.Join(ann.AwaitRouter(patience, l.Node(to[0])), bob.AwaitRouter(patience, l.Node(to[1]))))
				alive()
			}
			for _, name := range []string{"d", "west"} {
				l.Node(name).Restart()
				must(t, l.AwaitMesh(patience, l.Nodes...))
				must(t, ann.AwaitRouter(patience, l.Node("d")))
				alive()
			}
			for _, transfer := range transfers {
				must(t, transfer.Stop().Err)
			}
			labtest.NoWrongSource(t, l, calls[0])
		})
	}
}

func TestARouterKeepsOnlyWhatItNeedsAndStillListsAll(t *testing.T) {
	t.Parallel()
	l := street(t, config.Associated, nil)
	ann, bob := start(t, l)
	far := l.Node("e")
	if !routes(t, l.Node("east"), ann) || routes(t, far, ann) {
		t.Error("want a route to the client at the far gateway, and none at the far router")
	}
	must(t, l.Await(patience, func() error {
		seen, err := ann.SeenBy(far)
		status, _ := far.Status()
		counted := slices.ContainsFunc(status.Nodes, func(n control.Node) bool { return n.Name == "a" && n.Clients == 1 })
		if err == nil && (seen.Router != "a" || !counted) {
			err = fmt.Errorf("the far router lists the client at %q; counted in status: %v", seen.Router, counted)
		}
		return err
	}))

	// It does not take a stranger's word that an address is free.
	must(t, bob.Nft(fmt.Sprintf("table ip forge { chain out { type filter hook postrouting priority 0; ip daddr %s ip saddr set %s; }; }", lab.FarAddr, ann.Addr())))
	must(t, l.Await(patience, func() error {
		if _, _ = bob.Run("busybox", "ping", "-c1", "-W1", lab.FarAddr.String()); far.Count("access_forged_source") == 0 {
			return errors.New("the far router counts no forged packet")
		}
		return nil
	}))
	must(t, l.Await(patience, func() error { return ping(bob, ann, addr.IPv4) }))
	if !routes(t, far, ann) {
		t.Error("the far router has no route of its own to a client that is talked to")
	}
}

func TestIsolationHoldsForClientsThatARouterDoesNotKnow(t *testing.T) {
	t.Parallel()
	l := street(t, config.Associated, scenario.Settings{"access.isolate": "true"})
	ann, bob := start(t, l)
	must(t, bob.Nft("table inet spy { counter seen {}; chain in { type filter hook input priority 0; icmp type echo-request counter name seen; icmpv6 type echo-request counter name seen; }; }"))
	for _, family := range []addr.Family{addr.IPv4, addr.IPv6} {
		if ping(ann, bob, family) == nil {
			t.Errorf("a ping passes in %s", family)
		}
	}
	if seen, err := bob.Run("nft", "list", "counter", "inet", "spy", "seen"); err != nil || !strings.Contains(seen, "packets 0 ") {
		t.Errorf("want no packet to arrive: %s %v", seen, err)
	}
	must(t, labtest.AwaitCall(l, labtest.Call(t, ann, l.Far, meter.CallOptions{})))
}

func TestAReleasedNodeBringsBackTheFloodUntilItIsUpgraded(t *testing.T) {
	t.Parallel()
	l := street(t, config.Associated, nil)
	old, far := l.Node("c"), l.Node("e")
	old.RunReleased(true)
	must(t, l.Start())
	ann := l.Client("ann")
	call := labtest.Call(t, ann, l.Far, meter.CallOptions{})
	expect := func(flooded bool) {
		t.Helper()
		must(t, l.Await(patience, func() error {
			status, err := far.Status()
			warned := slices.ContainsFunc(status.Warnings, func(w control.Warning) bool { return w.Name == "moves-flooded" && strings.HasSuffix(w.Text, ": c") })
			if routed := routes(t, far, ann); err == nil && (warned != flooded || routed != flooded) {
				err = fmt.Errorf("the far router warns: %v, and has the client's route: %v; want %v", warned, routed, flooded)
			}
			return err
		}))
		must(t, labtest.AwaitCall(l, call))
	}
	expect(true)
	old.RunReleased(false)
	old.Restart()
	expect(false)
	old.RunReleased(true)
	old.Restart()
	expect(true)
}
