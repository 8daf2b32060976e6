package uplink

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/config"
	"smesh/shared/wire"
)

const warningIPv6 = "uplink6"

// judgeIPv6 offers IPv6 only while it works, even with no better gateway in reach:
// clients that are refused at once fall back to IPv4.
func (a *Announcer) judgeIPv6() {
	if a.ipv6 != nil {
		a.record.Uplink6, a.record.Routed6 = a.ipv6.state.Address, a.monitor.settings.IPv6 == config.IPv6Routed
		a.record.IPv6 = a.ipv6.state.Fault == "" && a.findings.Fault6.Harm() < wire.NoPassage && a.findings.Fault != wire.FaultTunnel
	}
}

func (a *Announcer) publishIPv6(now time.Time) {
	l, settings := a.ipv6, a.monitor.settings
	l.giveUp(now, a.record.IPv6, a.findings.Cut6, a.reliefs(slices.Collect(a.node.View().Reachable()), func(g *wire.Gateway) bool { return g.IPv6 }))
	a.record.Abandoned6 = l.abandoned

	// An uplink that has never had IPv6 lacks nothing, unless the settings count on it.
	expected := l.state.Address.IsValid() || settings.IPv6 == config.IPv6Routed || len(settings.Checked(netip.Addr.Is6)) > 0
	if l.state.Fault == "" || !expected || l.state.Fault == a.state.Fault { // the last has its own warning
		a.node.Clear(warningIPv6)
		return
	}
	remedy := "check the line's IPv6; if it works, list in uplink.check an IPv6 address that answers ping; or set uplink.ipv6 to off"
	if settings.IPv6 == config.IPv6Routed {
		remedy = "have the provider route mesh.prefix6 to this machine, since the checks come from there; or set uplink.ipv6 to nat"
	}
	a.node.Warn(warningIPv6, fmt.Sprintf("clients' IPv6 does not leave here: the uplink %s %s", settings.Interface, l.state.Fault), remedy)
}
