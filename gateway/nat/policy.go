package nat

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
)

// uplinkTable leads out of an uplink that the main table does not choose.
const uplinkTable kernel.Table = 4793

// Detour is the way out of such an uplink. The zero value is for any other.
type Detour struct {
	Address netip.Prefix
	// NextHop is invalid on a point-to-point link.
	NextHop netip.Addr
}

// Take sends clients' packets, and the daemon's own that bear kernel.UplinkMark, by a detour.
func (n *NAT) Take(d Detour) {
	if d == n.detour {
		return
	}
	rules, routes := n.detour.plan(n.Family, n.settings.Interface)
	for _, r := range rules {
		n.kernel.DeleteRule(r)
	}
	for _, r := range routes {
		n.kernel.DeleteRoute(r.Table, r.To)
	}
	n.detour = d
	rules, routes = d.plan(n.Family, n.settings.Interface)
	for _, r := range rules {
		n.kernel.SetRule(r)
	}
	for _, r := range routes {
		n.kernel.SetRoute(r)
	}
}

func (d Detour) plan(family addr.Family, device string) ([]kernel.Rule, []kernel.Route) {
	if !d.Address.IsValid() {
		return nil, nil
	}
	out := kernel.Route{Table: uplinkTable, To: kernel.DefaultOf(family), Device: device}
	if d.NextHop.IsValid() {
		out.Kind, out.Next = kernel.Via, d.NextHop
	}
	return []kernel.Rule{
		// A resolver or a peer may be on another of the machine's networks.
		{Family: family, Priority: markPriority - 2, Mark: kernel.UplinkMark, Table: unix.RT_TABLE_MAIN, NoDefault: true},
		{Family: family, Priority: markPriority - 1, Mark: kernel.UplinkMark, Table: uplinkTable},
		{Family: family, Priority: markPriority - 1, Mark: markOut, Table: uplinkTable},
		// For the reverse path check of what answers the daemon.
		{Priority: dataplane.LastPriority + 1, From: kernel.Host(d.Address.Addr()), Table: uplinkTable},
	}, []kernel.Route{out, {Table: uplinkTable, To: d.Address.Masked(), Device: device}}
}
