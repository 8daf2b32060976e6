// Package exits_test checks the real daemons under an exit.
package exits_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
	"smesh/shared/node/control"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const patience = labtest.Patience

// mesh is a lab whose first client is phone.
type mesh struct {
	*lab.Lab
	t     *testing.T
	phone *lab.Client
}

// idealSites is scenario.TwoSites on the ideal medium, which costs the machine less.
func idealSites() scenario.Scenario {
	s := scenario.TwoSites()
	s.Links = scenario.Chain("dsl", "router", "relay", "lte")
	for _, n := range s.Nodes {
		if n.Uplink != nil {
			n.Uplink.Profile = medium.Profile{}
		}
	}
	return s
}

func build(t *testing.T, s scenario.Scenario) mesh {
	t.Helper()
	l := labtest.Build(t, s)
	return mesh{l, t, l.Clients[0]}
}

func start(t *testing.T, s scenario.Scenario) mesh {
	t.Helper()
	m := build(t, s)
	m.must(m.Start())
	return m
}

func (m mesh) must(err error) {
	m.t.Helper()
	labtest.Must(m.t, err)
}

func (m mesh) awaitStatus(node, what string, holds func(control.Status) bool) {
	m.t.Helper()
	m.must(m.Await(patience, func() error {
		status, err := m.Node(node).Status()
		if err == nil && !holds(status) {
			err = fmt.Errorf("%s: not %s; gateway %q, line %q, warnings %v", node, what, status.Gateway, status.Line, status.Warnings)
		}
		return err
	}))
}

func (m mesh) awaitLine(node, line string) {
	m.t.Helper()
	m.awaitStatus(node, "on the line of "+line, func(s control.Status) bool { return s.Line == line })
}

func (m mesh) awaitWarning(node, name, text string, want bool) {
	m.t.Helper()
	m.awaitStatus(node, fmt.Sprintf("%v that it warns of %s with %q", want, name, text), func(s control.Status) bool {
		return want == slices.ContainsFunc(s.Warnings, func(w control.Warning) bool { return w.Name == name && strings.Contains(w.Text, text) })
	})
}

// powerOff leaves nothing of a node. powerOn boots it.
func (m mesh) powerOff(node string) {
	m.t.Helper()
	n := m.Node(node)
	n.Silence(true)
	n.Kill()
	_, err := n.Output(n.Command("cleanup"))
	m.must(err)
}

func (m mesh) powerOn(node string) {
	m.Node(node).Silence(false)
	m.Node(node).Start()
}

// talk starts a call and a download. Its result checks that they still run, and at last ends them.
func (m mesh) talk(c *lab.Client) (flowing, end func()) {
	m.t.Helper()
	call := labtest.Call(m.t, c, m.Far, meter.CallOptions{})
	download := labtest.Transfer(m.t, c, m.Far, meter.TransferOptions{RateMbit: 0.2})
	flowing = func() {
		m.t.Helper()
		m.must(labtest.AwaitCall(m.Lab, call))
	}
	return flowing, func() {
		m.t.Helper()
		flowing()
		m.must(download.Stop().Err)
		up, down := call.Stop()
		m.t.Logf("up: %v; down: %v", up.Stats(), down.Stats())
		if wrong := up.Stats().WrongSource + down.Stats().WrongSource + m.Far.Strays(); wrong > 0 {
			m.t.Errorf("%d packets came from a wrong address", wrong)
		}
	}
}

// resolve asks the mesh's DNS server once.
func resolve(c *lab.Client, limit time.Duration) error {
	var conn net.Conn
	if err := c.Do(func() (err error) { conn, err = net.Dial("udp4", "10.0.0.1:53"); return err }); err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	_, _, err := new(dns.Client).ExchangeWithConnContext(ctx, new(dns.Msg).SetQuestion(lab.FarName, dns.TypeA), &dns.Conn{Conn: conn})
	return err
}

// watchSites returns a count of the TCP and UDP packets, from now on, that reach the far end from the sites' own addresses.
func (m mesh) watchSites(sites ...string) func() int {
	m.t.Helper()
	var addresses []string
	for _, site := range sites {
		addresses = append(addresses, m.Node(site).Uplink.Public().String())
	}
	m.must(m.Far.Nft(fmt.Sprintf(`table ip sites {
	counter leaked {}
	chain input { type filter hook input priority -1; ip saddr { %s } meta l4proto { tcp, udp } counter name leaked accept; }
}`, strings.Join(addresses, ", "))))
	return func() int {
		packets, err := m.Far.Counter("sites", "leaked")
		m.must(err)
		return packets
	}
}
