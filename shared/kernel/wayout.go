package kernel

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// WayOut is a default route. It may lack either address.
type WayOut struct{ NextHop, Source netip.Addr }

// FindWayOut looks in all tables for a default route, other than ours, that leaves by an interface.
func FindWayOut(h *netlink.Handle, family addr.Family, index int) (way WayOut, found bool, err error) {
	// Without a destination, the filter matches default routes.
	routes, err := dump(func() ([]netlink.Route, error) {
		return h.RouteListFiltered(addressFamily(family), &netlink.Route{}, netlink.RT_FILTER_DST|netlink.RT_FILTER_TABLE)
	})
	for _, r := range routes {
		for _, hop := range append(r.MultiPath, &netlink.NexthopInfo{LinkIndex: r.LinkIndex, Gw: r.Gw}) {
			if hop.LinkIndex == index && r.Protocol != Protocol && r.Type == unix.RTN_UNICAST {
				way.NextHop, _ = netip.AddrFromSlice(addr.Pick(family, hop.Gw.To4(), hop.Gw))
				way.Source, _ = netip.AddrFromSlice(addr.Pick(family, r.Src.To4(), r.Src))
				return way, true, nil
			}
		}
	}
	return way, false, wrap(err, "list routes")
}
