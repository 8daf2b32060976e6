package shares_test

import (
	"fmt"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestUsageSurvivesRoamsAndRestarts(t *testing.T) {
	t.Parallel()
	s := corridor(scenario.Settings{"mesh.fast_path": "always"})
	s.Nodes[2].Settings = scenario.Settings{"mesh.fast_path": "never"}
	l := labtest.Start(t, s)
	phone, west, gw, east := l.Client("phone"), l.Node("west"), l.Node("gw"), l.Node("east")
	var up, down float64
	carry := func() {
		t.Helper()
		const upBytes, downBytes = 400_000, 1_000_000
		both := append(inBothFamilies(t, l, phone, meter.TransferOptions{Bytes: downBytes, RateMbit: 10}),
			inBothFamilies(t, l, phone, meter.TransferOptions{Bytes: upBytes, RateMbit: 10, Direction: meter.Up})...)
		for _, transfer := range both {
			labtest.Must(t, transfer.Wait(patience).Err)
		}
		up, down = up+2*upBytes, down+2*downBytes
	}
	// Headers and acknowledgements come on top.
	awaitUsage := func(nodes ...*lab.Node) {
		t.Helper()
		for _, n := range nodes {
			labtest.Must(t, l.Await(patience, func() error {
				seen, err := phone.SeenBy(n)
				if u, d := float64(seen.BytesUp)/up, float64(seen.BytesDown)/down; err == nil && (min(u, d) < 1 || max(u, d) > 1.25 || seen.Network != "default") {
					err = fmt.Errorf("%s has %d bytes up and %d down in %q, after %.0f and %.0f", n.Name, seen.BytesUp, seen.BytesDown, seen.Network, up, down)
				}
				return err
			}))
		}
	}
	labtest.Must(t, l.Await(patience, func() error {
		if _, err := phone.Gateway(patience); err != nil || west.Count("fast_packets") > 0 {
			return err
		}
		return fmt.Errorf("%s has no fast path", west.Name)
	}))
	carry()
	awaitUsage(gw, west)

	west.Restart()
	phone.Roam(east, lab.Roam{})
	labtest.Must(t, phone.AwaitRouter(patience, east))
	carry()
	awaitUsage(gw, east)

	west.Kill()
	gw.Restart()
	awaitUsage(gw)
	if seen, err := l.Client("laptop").SeenBy(gw); err == nil && seen.BytesUp+seen.BytesDown > 0 {
		t.Errorf("a silent client has %d bytes up and %d down", seen.BytesUp, seen.BytesDown)
	}
}
