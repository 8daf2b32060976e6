package devices_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
	"smesh/shared/node/control"
)

var camera = scenario.Client{Name: "camera", Address: netip.MustParseAddr("10.5.0.7")}

func TestBeaconLosesNothingWhileTheRouterKeepsChanging(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, street(config.Beacon, nil, camera, scenario.Client{Name: "laptop"}))
	var calls []*meter.Call
	for _, c := range l.Clients {
		calls = append(calls, labtest.Call(t, c, l.Far, meter.CallOptions{}))
		c.SetLoss(l.Node("a2"), 0)
	}
	for _, c := range l.Clients {
		must(t, l.Await(patience, func() error {
			events, err := l.Node("gw-a").Events(0)
			handoffs := slices.DeleteFunc(events, func(e control.Event) bool { return e.Kind != control.EventHandoff || e.Client != c.MAC })
			if err == nil && len(handoffs) < 4 {
				err = fmt.Errorf("%s was handed off %d times", c.Name, len(handoffs))
			}
			return err
		}))
	}
	for i, call := range calls {
		if up, down := call.Stop(); up.Stats().Lost+down.Stats().Lost > 0 {
			t.Errorf("%s lost %d packets up, and %d down", l.Clients[i].Name, up.Stats().Lost, down.Stats().Lost)
		}
	}
}

func TestBeaconFindsAClientThatOnlyReceives(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, street(config.Beacon, nil, camera))
	c := l.Clients[0]
	call := labtest.Call(t, c, l.Far, meter.CallOptions{Direction: meter.Down})
	for _, to := range []string{"b", "a2"} {
		c.MoveTo(l.Node(to).Spec.At)
		must(t, c.AwaitRouter(patience, l.Node(to)))
		must(t, labtest.AwaitCall(l, call))
	}
}

func TestPacketForAClientThatNeverSpokeMakesRoutersProbe(t *testing.T) {
	t.Parallel()
	silent := camera
	silent.At = scenario.Point{2000, 0}
	l := labtest.Start(t, street(config.Beacon, nil, silent, scenario.Client{Name: "laptop"}))
	if seen, err := l.Clients[0].SeenBy(l.Node("a")); err == nil {
		t.Fatalf("the camera is known already: %+v", seen)
	}
	labtest.Call(t, l.Clients[1], l.Clients[0], meter.CallOptions{})
	must(t, l.Clients[0].AwaitRouter(patience, l.Node("b")))
}
