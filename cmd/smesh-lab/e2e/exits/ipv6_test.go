package exits_test

import (
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
)

func TestIPv6LeavesByTheExitOrNotAtAll(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Nodes[0].Uplink.IPv6, s.Nodes[1].Uplink.IPv6, s.Settings = true, true, block // the site lte has none
	m := start(t, s)
	m.must(m.phone.AwaitAddr6(patience))
	m.awaitLine("lte", "lte")
	call := labtest.Call(t, m.phone, m.Far.In(addr.IPv6), meter.CallOptions{})
	download := labtest.Transfer(t, m.phone, m.Far.In(addr.IPv6), meter.TransferOptions{RateMbit: 0.2})
	if from, want := call.Source().Addr(), m.Node("exit").Uplink.Public6(); from != want {
		t.Errorf("the call comes from %s, and not from the exit's %s", from, want)
	}
	m.Node("dsl").Uplink.SetDark(true)
	m.must(labtest.AwaitCall(m.Lab, call))
	m.Node("dsl").Uplink.SetDark(false)
	m.must(download.Stop().Err)

	m.powerOff("exit")
	m.awaitWarning("dsl", "no-exit", "block", true)
	m.must(m.Sleep(500 * time.Millisecond)) // for the call to try the site
	call.Stop()
	labtest.NoWrongSource(t, m.Lab, call)
}
