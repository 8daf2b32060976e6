package lab_test

import (
	"errors"
	"net/netip"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const masquerade = `table ip plain {
	chain postrouting { type nat hook postrouting priority srcnat; oifname "eth0" masquerade; }
}`

// plain builds two gateways that are ordinary NAT routers, and a client of the
// first. With no daemon involved, whatever goes wrong is the lab's doing.
func plain(t *testing.T, mode config.Mode, uplink scenario.Uplink) (*lab.Lab, *lab.Client) {
	t.Helper()
	l := labtest.Build(t, scenario.Scenario{
		Mode: mode,
		Nodes: []scenario.Node{
			{Name: "a", Uplink: &uplink},
			{Name: "b", Uplink: &scenario.Uplink{}, At: scenario.Point{1000, 0}},
		},
		Clients: []scenario.Client{{Name: "c", Address: netip.MustParseAddr("10.5.0.9")}},
	})
	for _, n := range l.Nodes {
		labtest.Must(t, errors.Join(
			n.Sysctl("net.ipv4.ip_forward", "1"),
			n.AddAddress(lab.AccessInterface, netip.MustParsePrefix("10.0.0.1/8")),
			n.Nft(masquerade),
		))
		if mode == config.Associated {
			_, err := n.Run("ip", "link", "set", lab.AccessInterface, "address", "02:00:00:00:00:01")
			labtest.Must(t, err)
		}
	}
	c := l.Client("c")
	c.Start()
	return l, c
}
