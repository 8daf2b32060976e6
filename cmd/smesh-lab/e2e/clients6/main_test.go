// Package clients6_test checks the routers' side of IPv6, with the real daemons.
package clients6_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const patience = labtest.Patience

var (
	must = labtest.Must
	atB  = scenario.Point{1000, 0}
	// The friend stays at a router of its own.
	friend = scenario.Client{Name: "friend", At: scenario.Point{0, 1000}}
)

// yard has three routers, out of each other's range, around a gateway with no IPv6 uplink. Clients start at a.
func yard(mode config.Mode, clients ...scenario.Client) scenario.Scenario {
	return scenario.Scenario{
		Mode: mode, Clients: clients, Links: append(scenario.Chain("a", "gw", "b"), scenario.Chain("gw", "c")...),
		Nodes: []scenario.Node{{Name: "a"}, {Name: "gw", Relay: true, Uplink: &scenario.Uplink{}}, {Name: "b", At: atB}, {Name: "c", At: friend.At}},
	}
}

// start is labtest.Start, and waits for the IPv6 addresses too.
func start(t *testing.T, s scenario.Scenario) *lab.Lab {
	t.Helper()
	l := labtest.Start(t, s)
	awaitAddresses(t, l.Clients...)
	return l
}

func awaitAddresses(t *testing.T, clients ...*lab.Client) {
	t.Helper()
	for _, c := range clients {
		must(t, c.AwaitAddr6(patience))
	}
}

func sh(t *testing.T, ns *netns.Namespace, format string, args ...any) string {
	t.Helper()
	out, err := ns.Run("sh", "-ec", fmt.Sprintf(format, args...))
	must(t, err)
	return out
}

func ping(ns *netns.Namespace, from, to netip.Addr) error {
	_, err := ns.Run("busybox", "ping", "-c", "1", "-W", "1", "-I", from.String(), to.String())
	return err
}

func awaitPing(t *testing.T, l *lab.Lab, from, to *lab.Client) {
	t.Helper()
	must(t, l.Await(patience, func() error { return ping(from.Namespace, from.Addr6(), to.Addr6()) }))
}

func connect(from *lab.Client, to meter.Host) error {
	ctx, cancel := context.WithTimeout(context.Background(), 900*time.Millisecond) // before a second SYN
	defer cancel()
	_, err := meter.Source(ctx, from, to)
	return err
}

func subnet(c *lab.Client) netip.Prefix { return addr.Held(c.Addr6()) }

// within returns an address of a /64.
func within(p netip.Prefix, host byte) netip.Addr {
	b := p.Addr().As16()
	b[15] = host
	return netip.AddrFrom16(b)
}

func contains(text, want string) error {
	if !strings.Contains(text, want) {
		return fmt.Errorf("no %q in:\n%s", want, text)
	}
	return nil
}

func awaitOutput(t *testing.T, l *lab.Lab, ns *netns.Namespace, command, want string) {
	t.Helper()
	must(t, l.Await(patience, func() error { return contains(sh(t, ns, "%s", command), want) }))
}

func awaitWarning(t *testing.T, l *lab.Lab, n *lab.Node, name, text string) {
	t.Helper()
	must(t, l.Await(patience, func() error {
		status, err := n.Status()
		if err != nil {
			return err
		}
		for _, w := range status.Warnings {
			if w.Name == name {
				return contains(w.Text, text)
			}
		}
		return fmt.Errorf("%s has no warning %s among %v", n.Name, name, status.Warnings)
	}))
}
