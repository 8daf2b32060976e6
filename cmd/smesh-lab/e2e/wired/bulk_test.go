package wired_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/kernel"
)

// The transfers check every byte. They begin at west, and go on from a router beyond east.
func TestLargeSegmentsCrossTheLink(t *testing.T) {
	t.Parallel()
	for _, released := range []bool{false, true} {
		t.Run(fmt.Sprint("east released: ", released), func(t *testing.T) {
			t.Parallel()
			l := labtest.Build(t, scenario.Scenario{
				Nodes: []scenario.Node{
					{Name: "west", Uplink: &scenario.Uplink{}},
					{Name: "east", At: scenario.Point{1000, 0}, Uplink: &scenario.Uplink{}},
					{Name: "router", At: scenario.Point{2000, 0}},
				},
				Links:   scenario.Chain("east", "router"),
				Clients: []scenario.Client{{Name: "phone"}},
			})
			p := &pair{l, t, l.Node("west"), l.Node("east"), l.Client("phone")}
			p.east.RunReleased(released)
			f := p.serve().open()
			must(t, p.west.Nft(`table ip large {
				counter up {}
				counter down {}
				chain arriving { type filter hook prerouting priority -400; iifname smesh-wire ip length > 3000 counter name up; }
				chain leaving { type filter hook postrouting priority 0; oifname smesh-wire ip length > 3000 counter name down; }
			}`))
			p.roam(l.Node("router"))
			f.goOn()
			f.end()

			features, err := p.west.Run("ethtool", "-k", kernel.WireDevice)
			must(t, err)
			if !strings.Contains(features, "tx-udp_tnl-segmentation: on") {
				t.Log("this kernel has its own WireGuard, or is older than 6.17, so it cuts segments up itself")
				return
			}
			for _, way := range []string{"up", "down"} {
				if large, err := p.west.Counter("large", way); large == 0 {
					t.Error(errors.Join(errors.New("no large segment went "+way), err))
				}
			}
		})
	}
}
