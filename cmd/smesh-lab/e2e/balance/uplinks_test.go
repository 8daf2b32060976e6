package balance_test

import (
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/bench/rates"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
)

func TestNewFlowsAvoidACongestedUplinkAndReturn(t *testing.T) {
	t.Parallel()
	// The near uplink is slow enough for a busy machine to fill it.
	l := labtest.Start(t, rates.Uplinks{NearMbit: 2, FarMbit: 20, Balance: true}.Scenario())
	client, near, far := l.Client("client"), l.Node("near"), l.Node("far")
	labtest.Must(t, client.AwaitGateway(labtest.Patience, near))
	began := time.Now()

	// Unlike TCP, whose congestion control may keep the queue short, this keeps it full.
	flood := labtest.Call(t, client, l.Far, meter.CallOptions{Direction: meter.Down, Size: 1200, Interval: time.Millisecond})
	old := labtest.Transfer(t, client, l.Far, meter.TransferOptions{RateMbit: 0.05, Direction: meter.Up})
	labtest.Must(t, client.AwaitGateway(labtest.Patience, far))
	fresh := labtest.Transfer(t, client, l.Far, meter.TransferOptions{RateMbit: 1})
	if owner := l.GatewayAt(fresh.Source().Addr()); owner != far {
		t.Errorf("a download begun during the congestion leaves by %s", owner.Name)
	}

	// Longer than an uplink stays congested without fresh cause.
	labtest.Must(t, l.Sleep(6*time.Second))
	flood.Stop()
	labtest.Must(t, client.AwaitGateway(labtest.Patience, near))
	labtest.Must(t, old.Stop().Err)
	labtest.Must(t, fresh.Stop().Err)
	labtest.NoWrongSource(t, l, flood)
	changes, err := rates.GatewayChanges(l.Node("router"), began)
	labtest.Must(t, err)
	// A router also passes a gateway over while the way there stalls.
	var stalls int
	for _, n := range l.Nodes {
		stalls += int(n.Count("links_suspected"))
	}
	if changes < 2 || changes > 2+2*stalls {
		t.Errorf("the choice of gateway changed %d times in %d stalls, want once away and once back", changes, stalls)
	}
}

func TestADownloadSendsTheNextToTheOtherUplink(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, rates.Uplinks{NearMbit: 5, FarMbit: 5, Balance: true}.Scenario())
	client := l.Client("client")
	labtest.Must(t, client.AwaitGateway(labtest.Patience, l.Node("near")))
	first := labtest.Transfer(t, client, l.Far, meter.TransferOptions{})
	labtest.Must(t, client.AwaitGateway(labtest.Patience, l.Node("far")))
	second := labtest.Transfer(t, client, l.Far, meter.TransferOptions{Bytes: 1 << 19})
	labtest.Must(t, second.Wait(labtest.Patience).Err)
	labtest.Must(t, first.Stop().Err)
	labtest.NoWrongSource(t, l)
}
