// Package networks_test checks, with the real daemons, who reaches whom: by the rules of named networks, and after a block.
package networks_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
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

const (
	patience = labtest.Patience
	// Staff are on the default network.
	staffNetwork, guestNetwork = config.DefaultNetwork, "guest"
	rules                      = "[{name: guest, isolate: true}, {name: default, reach: [guest]}]"
)

var (
	must     = labtest.Must
	families = []addr.Family{addr.IPv4, addr.IPv6}
)

// place is where a client starts.
type place struct{ client, router, network string }

// site builds west, middle and east in a row, each with both networks. The outer two are gateways.
func site(t *testing.T, mode config.Mode, settings scenario.Settings, places ...place) *lab.Lab {
	t.Helper()
	s := scenario.Scenario{Mode: mode, Settings: settings, Links: scenario.Chain("west", "middle", "east"), Nodes: []scenario.Node{
		{Name: "west", Uplink: &scenario.Uplink{IPv6: true}},
		{Name: "middle", At: scenario.Point{1000, 0}},
		{Name: "east", At: scenario.Point{2000, 0}, Uplink: &scenario.Uplink{IPv6: true}},
	}}
	for _, p := range places {
		s.Clients = append(s.Clients, scenario.Client{Name: p.client})
	}
	l := labtest.Build(t, s)
	for _, n := range l.Nodes {
		n.AddNetwork(guestNetwork)
	}
	for _, p := range places {
		l.Client(p.client).Join(l.Node(p.router), p.network)
	}
	return l
}

// start also waits for IPv6, and until every node knows every client.
func start(t *testing.T, l *lab.Lab) {
	t.Helper()
	must(t, l.Start())
	for _, c := range l.Clients {
		must(t, c.AwaitAddr6(patience))
		for _, n := range l.Nodes {
			must(t, l.Await(patience, func() error { return errOf(c.SeenBy(n)) }))
		}
	}
}

func errOf[T any](_ T, err error) error { return err }

func sh(t *testing.T, ns *netns.Namespace, format string, args ...any) string {
	t.Helper()
	out, err := ns.Run("sh", "-ec", fmt.Sprintf(format, args...))
	must(t, err)
	return out
}

func command(n *lab.Node, args ...string) (string, error) { return n.Output(n.Command(args...)) }

func publish(t *testing.T, n *lab.Node, settings string) (string, error) {
	t.Helper()
	file := filepath.Join(n.Dir, "mesh.yaml")
	must(t, os.WriteFile(file, []byte(settings), 0o600))
	return command(n, "settings", "set", file)
}

func ping(c *lab.Client, to netip.Addr, options ...string) error {
	return errOf(c.Run("busybox", slices.Concat([]string{"ping", "-c1", "-W1"}, options, []string{to.String()})...))
}

// move has a client speak at its new place, until all nodes have it there.
func move(t *testing.T, l *lab.Lab, c *lab.Client, router, network string) {
	t.Helper()
	c.Join(l.Node(router), network)
	must(t, l.Await(patience, func() error {
		err := ping(c, lab.FarAddr)
		for _, n := range l.Nodes {
			if seen, _ := c.SeenBy(n); seen.Router != router || seen.Network != network {
				err = fmt.Errorf("%s has %s at %q on %q", n.Name, c.Name, seen.Router, seen.Network)
			}
		}
		return err
	}))
}

func awaitWarning(t *testing.T, l *lab.Lab, n *lab.Node, name, text string) {
	t.Helper()
	must(t, l.Await(patience, func() error {
		status, err := n.Status()
		for _, w := range status.Warnings {
			if w.Name == name && strings.Contains(w.Text, text) {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("%s has no warning %s with %q: %v", n.Name, name, text, status.Warnings))
	}))
}

func listen(t *testing.T, on meter.Caller, port int) (conn *net.UDPConn) {
	t.Helper()
	must(t, on.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: port})
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func portOf(conn *net.UDPConn) uint16 { return uint16(conn.LocalAddr().(*net.UDPAddr).Port) }

// count counts what arrives at a socket.
func count(conn *net.UDPConn) *atomic.Int64 {
	arrived := new(atomic.Int64)
	go func() {
		for errOf(conn.Read(make([]byte, 1))) == nil {
			arrived.Add(1)
		}
	}()
	return arrived
}

// pester sends datagrams until the test ends.
func pester(t *testing.T, from *net.UDPConn, to ...netip.AddrPort) {
	go func() {
		for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			for _, a := range to {
				_, _ = from.WriteToUDPAddrPort([]byte{1}, a) // it may be out of range
			}
		}
	}()
}

// stream has one client send to another, which never answers, in both families. It counts what arrives.
func stream(t *testing.T, from, to *lab.Client) *atomic.Int64 {
	t.Helper()
	target := listen(t, to, 0)
	pester(t, listen(t, from, 0), netip.AddrPortFrom(to.Addr(), portOf(target)), netip.AddrPortFrom(to.Addr6(), portOf(target)))
	return count(target)
}

// never fails the test at its end if anything has arrived.
func never(t *testing.T, what string, arrived *atomic.Int64) {
	t.Cleanup(func() {
		if n := arrived.Load(); n > 0 {
			t.Errorf("%s: %d packets arrived", what, n)
		}
	})
}

func awaitMore[N int | int64](t *testing.T, l *lab.Lab, what string, read func() N) {
	t.Helper()
	before := read()
	must(t, l.Await(patience, func() error {
		if read() <= before {
			return errors.New(what + " stands still")
		}
		return nil
	}))
}

// awaitStill waits until nothing more arrives, and returns when the last did.
func awaitStill(t *testing.T, l *lab.Lab, what string, read func() int64) time.Time {
	t.Helper()
	last, at := read(), time.Now()
	must(t, l.Await(patience, func() error {
		if n := read(); n != last {
			last, at = n, time.Now()
		}
		if time.Since(at) < time.Second/2 {
			return errors.New(what + " goes on")
		}
		return nil
	}))
	return at
}

func connects(from *lab.Client, to meter.Host) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 300*time.Millisecond)
	defer cancel()
	return errOf(meter.Source(ctx, from, to)) == nil
}
