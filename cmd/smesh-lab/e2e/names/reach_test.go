package names_test

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestNamesAndServicesFollowReach(t *testing.T) {
	t.Parallel()
	s := street(scenario.Client{Name: "desk", At: atA}, scenario.Client{Name: "screen"})
	s.Settings = scenario.Settings{"networks": "[{name: guest}, {name: default, reach: [guest]}]"}
	l := labtest.Build(t, s)
	l.Node("c").AddNetwork("guest")
	l.Client("screen").Join(l.Node("c"), "guest")
	labtest.Must(t, l.Start())
	desk, screen := startAvahi(t, l, l.Clients[0]), startAvahi(t, l, l.Clients[1])
	desk.publish("Office", "_ipp._tcp")
	guests := screen.run("ipp", "avahi-browse", "-p", "_ipp._tcp")
	screen.publish("Lobby", "_ipp._tcp")
	desk.awaitLog(desk.run("ipp", "avahi-browse", "-p", "_ipp._tcp"), "Lobby")

	resolves(t, l, desk.Client, "screen.mesh.internal.", dns.TypeA, screen.Addr().String())
	resolves(t, l, screen.Client, "screen.mesh.internal.", dns.TypeA, screen.Addr().String())
	resolves(t, l, screen.Client, "desk.mesh.internal.", dns.TypeA, "NXDOMAIN")
	resolvesBack(t, l, screen.Client, desk.Addr(), "NXDOMAIN")
	if strings.Contains(guests.Log(), "Office") {
		t.Errorf("a guest finds a service of staff:\n%s", guests.Log())
	}
}
