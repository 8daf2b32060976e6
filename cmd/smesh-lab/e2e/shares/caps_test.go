package shares_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/bench/rates"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/config"
)

// corridor has a gateway between two routers. With offloads, few packets would take the fast path.
func corridor(settings scenario.Settings) scenario.Scenario {
	return scenario.Scenario{
		Settings: settings, NoOffloads: true,
		Nodes: []scenario.Node{
			{Name: "west"}, {Name: "gw", At: scenario.Point{200, 0}, Uplink: &scenario.Uplink{IPv6: true}}, {Name: "east", At: scenario.Point{400, 0}},
		},
		Links:   scenario.Chain("west", "gw", "east"),
		Clients: []scenario.Client{{Name: "phone"}, {Name: "laptop"}},
	}
}

const downCap, upCap = 3, 2

func capped() scenario.Scenario {
	return corridor(scenario.Settings{"networks": fmt.Sprintf("[{name: default, down_mbit: %d, up_mbit: %d}]", downCap, upCap), "mesh.fast_path": "always"})
}

// inBothFamilies starts a transfer in each.
func inBothFamilies(t *testing.T, l *lab.Lab, c *lab.Client, options meter.TransferOptions) (both []*meter.Transfer) {
	t.Helper()
	for _, family := range []addr.Family{addr.IPv4, addr.IPv6} {
		labtest.Must(t, c.AwaitGatewayIn(family, patience, l.Node("gw")))
		both = append(both, labtest.Transfer(t, c, l.Far.In(family), options))
	}
	return both
}

// awaitCap wants each group at a cap. A busy machine may keep them below it for a while.
func awaitCap(t *testing.T, l *lab.Lab, mbit float64, groups ...[]*meter.Transfer) {
	t.Helper()
	labtest.Must(t, l.Await(patience, func() error {
		got, err := rates.Mbit(l, 1500*time.Millisecond, groups...)
		for _, rate := range got {
			if rate < 0.8*mbit || rate > 1.05*mbit {
				return fmt.Errorf("with a cap of %v Mbit/s the clients get %.2f", mbit, got)
			}
		}
		t.Logf("with a cap of %v Mbit/s the clients get %.2f", mbit, got)
		return err
	}))
}

func TestEachClientIsHeldToItsCapThroughARoam(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		direction meter.Direction
		mbit      float64
	}{"down": {meter.Down, downCap}, "up": {meter.Up, upCap}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := capped()
			s.NoOffloads = c.direction == meter.Down
			l := labtest.Start(t, s)
			phone, west, east := l.Client("phone"), l.Node("west"), l.Node("east")
			roaming := inBothFamilies(t, l, phone, meter.TransferOptions{Direction: c.direction})
			staying := inBothFamilies(t, l, l.Client("laptop"), meter.TransferOptions{Direction: c.direction})
			awaitCap(t, l, c.mbit, roaming, staying)
			phone.Roam(east, lab.Roam{})
			labtest.Must(t, phone.AwaitRouter(patience, east))
			west.Restart()
			awaitCap(t, l, c.mbit, roaming, staying)
			if east.Count("fast_packets") == 0 {
				t.Error("no packet took the fast path")
			}
			rates.Abandon(append(roaming, staying...)...)

			west.Configure(scenario.Settings{"networks": ""})
			west.Restart()
			labtest.Must(t, l.Await(patience, func() error {
				if left := tc(t, west, "qdisc show"); strings.Contains(left, "htb") || strings.Contains(left, "clsact") {
					return fmt.Errorf("without caps these are left:\n%s", left)
				}
				return nil
			}))
		})
	}
}

func TestACapIsNeverSilentlyAbsent(t *testing.T) {
	t.Parallel()
	s := capped()
	s.Mode = config.Steered // which has no device of ours above the owner's
	l := labtest.Build(t, s)
	west := l.Node("west")
	tc(t, west, "qdisc add dev wlan0 root handle 1: pfifo")
	labtest.Must(t, l.Start())
	awaitWarning(t, l, west, "network default are not held to their caps", true)
	awaitCap(t, l, upCap, inBothFamilies(t, l, l.Client("phone"), meter.TransferOptions{Direction: meter.Up}))
	tc(t, west, "qdisc delete dev wlan0 root handle 1: pfifo")
	awaitWarning(t, l, west, "not held to their caps", false)
}

// The guest is the gateway's own client, whose packets pass both its cap and the line's queue.
func TestAPublishedCapBindsOnlyItsNetworkAndNeedsNewRouters(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, corridor(nil))
	gw, east, guest := l.Node("gw"), l.Node("east"), l.Client("phone")
	gw.Configure(scenario.Settings{"uplink.down_mbit": "20", "uplink.up_mbit": "20"})
	gw.AddNetwork("guest")
	guest.Join(gw, "guest")
	l.Client("laptop").Join(gw, config.DefaultNetwork)
	east.RunReleased(true)
	labtest.Must(t, l.Start())
	publish := func() (string, error) {
		file := filepath.Join(gw.Dir, "mesh.yaml")
		labtest.Must(t, os.WriteFile(file, fmt.Appendf(nil, "networks: [{name: guest, down_mbit: %d, up_mbit: %d}]", downCap, upCap), 0o600))
		return gw.Output(gw.Command("settings", "set", file))
	}
	if out, err := publish(); err == nil || !strings.Contains(out, "caps would not hold, because these nodes are too old: east") {
		t.Errorf("with an old router, `settings set` says (%v): %s", err, out)
	}
	east.RunReleased(false)
	east.Restart()
	labtest.Must(t, l.Await(patience, func() error {
		_, err := publish()
		return err
	}))

	staff := inBothFamilies(t, l, l.Client("laptop"), meter.TransferOptions{RateMbit: downCap})
	downloads := inBothFamilies(t, l, guest, meter.TransferOptions{})
	awaitCap(t, l, downCap, downloads)
	awaitCap(t, l, 2*downCap, staff)
	rates.Abandon(append(staff, downloads...)...)
	awaitCap(t, l, upCap, inBothFamilies(t, l, guest, meter.TransferOptions{Direction: meter.Up}))
	if seen, err := guest.SeenBy(gw); err != nil || seen.Network != "guest" || seen.BytesDown == 0 {
		t.Errorf("the guest is seen as %+v (%v)", seen, err)
	}
}
