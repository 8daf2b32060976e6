// Package names_test checks how clients find one another: by DNS, and by DNS-SD with a real Avahi.
package names_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// street is gw-a, a, b, c and gw-c in a row. Clients start at the routers of their places.
func street(clients ...scenario.Client) scenario.Scenario {
	return scenario.Scenario{
		Nodes: []scenario.Node{
			{Name: "gw-a", Relay: true, Uplink: &scenario.Uplink{}},
			{Name: "a", At: atA}, {Name: "b", At: atB}, {Name: "c", At: atC},
			{Name: "gw-c", Relay: true, Uplink: &scenario.Uplink{}},
		},
		Links:   scenario.Chain("gw-a", "a", "b", "c", "gw-c"),
		Clients: clients,
	}
}

var atA, atB, atC = scenario.Point{0, 0}, scenario.Point{1000, 0}, scenario.Point{2000, 0}

// resolves waits until a name's record, or else the answer's code, is the wanted one.
func resolves(t *testing.T, l *lab.Lab, c *lab.Client, name string, kind uint16, want string) {
	t.Helper()
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		return c.Do(func() error {
			answer, _, err := (&dns.Client{Timeout: time.Second}).Exchange(new(dns.Msg).SetQuestion(name, kind), "10.0.0.1:53")
			if err != nil {
				return err
			}
			got := dns.RcodeToString[answer.Rcode]
			for _, rr := range answer.Answer {
				got = dns.Field(rr, 1)
			}
			if got != want {
				return fmt.Errorf("%s is told %s for %s, want %s", c.Name, got, name, want)
			}
			return nil
		})
	}))
}

func resolvesBack(t *testing.T, l *lab.Lab, c *lab.Client, a netip.Addr, want string) {
	t.Helper()
	name, err := dns.ReverseAddr(a.String())
	labtest.Must(t, err)
	resolves(t, l, c, name, dns.TypePTR, want)
}

// rename gets a client its lease again, under a host name.
func rename(t *testing.T, l *lab.Lab, c *lab.Client, name string) {
	t.Helper()
	labtest.Must(t, c.DHCP().Stop())
	_, err := c.Output(exec.Command("busybox", "udhcpc", "-fqn", "-t", "20", "-T", "1", "-i", lab.AccessInterface, "-s", "/bin/true", "-x", "hostname:"+name))
	labtest.Must(t, err)
	for _, gateway := range l.Gateways() {
		labtest.Must(t, l.Await(labtest.Patience, func() error {
			if seen, err := c.SeenBy(gateway); err != nil || seen.Name != name {
				return fmt.Errorf("%s knows it as %q (%w)", gateway.Name, seen.Name, err)
			}
			return nil
		}))
	}
}

func TestANameStaysWithItsFirstHolder(t *testing.T) {
	t.Parallel()
	s := street(scenario.Client{Name: "thief", At: atC}, scenario.Client{Name: "laptop", At: atC}, scenario.Client{Name: "printer", At: atA})
	s.Settings = scenario.Settings{"dhcp.domain": "Camp.Example."}
	l := labtest.Start(t, s)
	thief, laptop, printer := l.Clients[0], l.Clients[1], l.Clients[2]
	resolves(t, l, laptop, "Printer.camp.example.", dns.TypeA, printer.Addr().String())
	resolves(t, l, laptop, "printer.camp.example.", dns.TypeAAAA, "NOERROR")
	resolves(t, l, laptop, "nobody.camp.example.", dns.TypeA, "NXDOMAIN")
	resolvesBack(t, l, printer, laptop.Addr(), "laptop.camp.example.")
	b, err := l.Node("b").Status()
	labtest.Must(t, err)
	resolves(t, l, laptop, "b.node.camp.example.", dns.TypeA, b.Address.String())
	resolvesBack(t, l, laptop, b.Address, "b.node.camp.example.")

	address := thief.Addr()
	rename(t, l, thief, "PRINTER.lan")
	printer.Roam(l.Node("b"), lab.Roam{})
	labtest.Must(t, printer.AwaitRouter(labtest.Patience, l.Node("b")))
	l.Node("gw-c").Restart()
	labtest.Must(t, l.AwaitMesh(labtest.Patience, l.Nodes...))
	resolvesBack(t, l, laptop, printer.Addr(), "printer.camp.example.")
	resolvesBack(t, l, laptop, address, "NXDOMAIN")
	rename(t, l, printer, "wpad")
	resolves(t, l, laptop, "wpad.camp.example.", dns.TypeA, "NXDOMAIN")
	resolves(t, l, laptop, "printer.camp.example.", dns.TypeA, address.String())
}

func TestIsolatedClientsKnowOnlyTheirOwnNamesAndShareTheCache(t *testing.T) {
	t.Parallel()
	s := street(scenario.Client{Name: "one", At: atA}, scenario.Client{Name: "other", At: atA})
	s.Settings = scenario.Settings{"access.isolate": "true"}
	l := labtest.Start(t, s)
	one, other, gateway := l.Clients[0], l.Clients[1], l.Node("gw-a")
	for _, c := range l.Clients {
		labtest.Must(t, c.AwaitGateway(labtest.Patience, gateway))
		resolves(t, l, c, c.Name+".mesh.internal.", dns.TypeA, c.Addr().String())
	}
	resolves(t, l, one, "other.mesh.internal.", dns.TypeA, "NXDOMAIN")
	resolvesBack(t, l, one, other.Addr(), "NXDOMAIN")
	resolves(t, l, one, lab.FarName, dns.TypeA, lab.FarAddr.String())
	resolves(t, l, other, strings.ToUpper(lab.FarName), dns.TypeA, lab.FarAddr.String())
	if gateway.Count("dns_cached") == 0 {
		t.Error("the second query did not come from the cache")
	}
}
