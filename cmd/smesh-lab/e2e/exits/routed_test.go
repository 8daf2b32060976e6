package exits_test

import (
	"net/netip"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

func TestAnExitWithARoutedPrefixCarriesIPv6AndNoSiteDoes(t *testing.T) {
	t.Parallel()
	const prefix = "2001:db8:100::/48"
	s := idealSites()
	s.Settings = scenario.Settings{"mesh.prefix6": `"` + prefix + `"`, "uplink.without_exit": "block"}
	s.Nodes[0].Settings = scenario.Settings{"uplink.ipv6": "routed"}
	s.Nodes[0].Uplink.IPv6, s.Nodes[1].Uplink.IPv6 = true, true
	m := build(t, s)
	exit, far := m.Node("exit"), m.Far.In(addr.IPv6)
	exit.Uplink.Route6(netip.MustParsePrefix(prefix))
	m.must(m.Start())
	m.must(m.phone.AwaitGatewayIn(addr.IPv6, patience, exit))
	call := labtest.Call(t, m.phone, far, meter.CallOptions{})
	download := labtest.Transfer(t, m.phone, far, meter.TransferOptions{RateMbit: 0.2})
	if got := call.Source().Addr(); got != m.phone.Addr6() {
		t.Errorf("the far end sees %s, want %s", got, m.phone.Addr6())
	}

	m.Node("dsl").Uplink.SetDark(true)
	m.awaitLine("router", "lte")
	m.must(labtest.AwaitCall(m.Lab, call))
	m.Node("dsl").Uplink.SetDark(false)
	m.awaitLine("router", "dsl")

	exit.Uplink.SetDark6(true)
	m.awaitWarning("exit", "uplink6", "", true)
	if by, err := m.phone.GatewayIn(addr.IPv6, time.Second); err == nil {
		t.Errorf("IPv6 got out by %s", by.Name)
	}
	exit.Uplink.SetDark6(false)
	m.must(labtest.AwaitCall(m.Lab, call))
	m.must(download.Stop().Err)
	labtest.NoWrongSource(t, m.Lab, call)
}
