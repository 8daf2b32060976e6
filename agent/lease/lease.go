// Package lease decides which client may have which address. It keeps no
// state: the leases are the claims in the view, and every router that has the
// same view gives the same answers.
package lease

import (
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// attempts is how many hashed /29s a client may be offered.
const attempts = 32

// Book answers from the view and the fixed leases.
type Book struct {
	view     *linkstate.View
	plan     addr.Plan
	fixed    map[addr.MAC]config.FixedLease
	reserved map[netip.Prefix]addr.MAC
}

// NewBook returns a book that follows the view.
func NewBook(view *linkstate.View, plan addr.Plan, fixed []config.FixedLease) *Book {
	b := &Book{view: view, plan: plan, fixed: map[addr.MAC]config.FixedLease{}, reserved: map[netip.Prefix]addr.MAC{}}
	for _, f := range fixed {
		b.fixed[f.MAC], b.reserved[addr.Block(f.Address)] = f, f.MAC
	}
	return b
}

// hashed lists the possible addresses of a station's clients, in the order they are offered.
func (b *Book) hashed(station addr.MAC) []netip.Addr {
	all := make([]netip.Addr, attempts)
	for i := range all {
		all[i] = b.plan.Client(station, i)
	}
	return all
}

// firstFree stays out of the uplinks' subnets, unless they cover every choice.
func (b *Book) firstFree(mac addr.MAC, choices []netip.Addr) (fallback netip.Addr, ok bool) {
	for _, a := range choices {
		if !b.free(wire.Client{MAC: mac, Address: a}) {
			continue
		}
		if !b.view.InUplink(addr.Block(a)) {
			return a, true
		}
		if !ok {
			fallback, ok = a, true
		}
	}
	return fallback, ok
}

// Identify returns the lease under which a station may use an address. One that
// it does not hold is adopted if free: the mesh has forgotten the lease, or its
// owner set it by hand. A static address is adopted only from a client that shows
// it is meant for this mesh, and not left over from another network.
func (b *Book) Identify(station addr.MAC, a netip.Addr, meantForUs bool) (wire.Client, bool) {
	leases := b.view.Station(station)
	for _, held := range leases {
		if held.Address == a {
			c := *held.Client
			c.Only6, c.Idle = netip.Addr{}, false
			return c, !b.Beaten(c)
		}
	}
	if !b.plan.IsClient(a) || b.view.InUplink(netip.PrefixFrom(a, 32)) {
		return wire.Client{}, false
	}
	c := b.Vacancy(station, 0)
	c.Address = a
	c.Static = b.fixed[station].Address != a && (!addr.LeadsBlock(a) || !slices.Contains(b.hashed(station), a))
	for _, held := range leases {
		if addr.Block(held.Address).Contains(a) && clash(c, *held.Client) || held.MAC == b.reserved[addr.Block(a)] || held.Only6.IsValid() {
			c.MAC, c.Behind = held.MAC, held.Behind // it cannot have both
		}
	}
	c.Name = b.fixed[c.MAC].Name
	return c, b.free(c) && (meantForUs || !c.Static)
}

// Unheld reports that a client could have an address without the mesh knowing.
func (b *Book) Unheld(a netip.Addr) bool {
	return b.plan.IsClient(a) && !b.view.InUplink(netip.PrefixFrom(a, 32)) &&
		b.free(wire.Client{MAC: b.reserved[addr.Block(a)], Address: a, Static: true})
}

// free is the rule that whoever holds an address keeps it, even while its
// router is out of reach.
func (b *Book) free(c wire.Client) bool {
	if b.Beaten(c) {
		return false
	}
	if held, ok := b.view.Lease(c.MAC); ok && held.Address == c.Address && held.Router.Reachable {
		return true
	}
	return !slices.ContainsFunc(b.view.LeasesNear(c.Address), func(other linkstate.Claim) bool { return clash(c, *other.Client) })
}

// Beaten reports that a lease must be given up. Two routers can give out one
// address when neither knows of the other's lease, and then the smaller MAC wins.
func (b *Book) Beaten(c wire.Client) bool {
	if owner, ok := b.reserved[addr.Block(c.Address)]; ok {
		return owner != c.MAC
	}
	return slices.ContainsFunc(b.view.LeasesNear(c.Address), func(other linkstate.Claim) bool {
		return other.Router.Reachable && clash(c, *other.Client) && other.MAC.Compare(c.MAC) < 0
	})
}

// clash is for two leases in one /29, which only static clients can share.
func clash(a, b wire.Client) bool {
	return a.MAC != b.MAC && (a.Address == b.Address || !a.Static || !b.Static)
}
