package walk_test

import (
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
)

func TestClientBetweenEqualRoutersStays(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		name string
		loss float64
		// Chance can make one of two lossy links look better for a while, but
		// must not send the client back again. On clean ones, a router that the
		// machine holds up can miss a heartbeat.
		mayMove int
	}{{"clean", 0, 1}, {"equally lossy", 0.2, 4}} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, twoCells(4))
			for i, c := range l.Clients {
				if i%2 == 0 { // the others are idle, and are probed slowly
					labtest.Call(t, c, l.Far, meter.CallOptions{})
				}
				c.SetLoss(l.Node("a"), test.loss)
				c.SetLoss(l.Node("b"), test.loss)
			}
			labtest.Must(t, l.Sleep(20*time.Second))
			moved := 0
			for _, c := range l.Clients {
				handoffs := handoffsOf(t, c, l.Node("gw-a"))
				if moved += len(handoffs); len(handoffs) > 1 || len(handoffs) == 1 && moved > test.mayMove {
					t.Errorf("%s was handed off %d times: %+v", c.Name, len(handoffs), handoffs)
				}
			}
		})
	}
}

func TestNewFlowsOfASettledClientCauseNoIGMGMessage(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, twoCells(1))
	c, gateway := l.Clients[0], l.Node("gw-a")
	c.SetLoss(l.Node("b"), 0)
	labtest.Must(t, c.AwaitGateway(labtest.Patience, gateway))
	// An unknown UDP packet is held until the client is settled.
	first := labtest.Call(t, c, l.Far, meter.CallOptions{})

	before := labtest.QuietIGMG(t, l)
	if before == 0 {
		t.Fatal("settling the client counted no IGMG message, so the counter proves nothing")
	}
	for range 25 {
		labtest.Call(t, c, l.Far, meter.CallOptions{Interval: time.Second})
		if got, err := c.Gateway(labtest.Patience); got != gateway {
			t.Fatalf("a new connection did not leave by %s (%v)", gateway.Name, err)
		}
	}
	if after := labtest.QuietIGMG(t, l); after != before {
		t.Errorf("50 new flows caused %d IGMG messages", after-before)
	}
	labtest.NoWrongSource(t, l, first)
}
