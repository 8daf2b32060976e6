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

// FixedName returns the name that the settings give a client, if any.
func (b *Book) FixedName(mac addr.MAC) string { return b.fixed[mac].Name }

// hashed lists a client's possible addresses, in the order they are offered.
func (b *Book) hashed(mac addr.MAC) []netip.Addr {
	all := make([]netip.Addr, attempts)
	for i := range all {
		all[i] = b.plan.Client(mac, i)
	}
	return all
}

// Choose returns the address for a DHCP client: its fixed one, the one it has,
// the one it asks for if that could have come from us, or its first free hash.
func (b *Book) Choose(mac addr.MAC, wanted netip.Addr) (netip.Addr, bool) {
	var first []netip.Addr
	if f, ok := b.fixed[mac]; ok {
		first = append(first, f.Address)
	}
	hashed := b.hashed(mac)
	if held, ok := b.view.Lease(mac); ok && !held.Static {
		first = append(first, held.Address)
	}
	if slices.Contains(hashed, wanted) {
		first = append(first, wanted)
	}
	return b.firstFree(mac, append(first, hashed...))
}

// After returns the address for a client that has declined one.
func (b *Book) After(mac addr.MAC, declined netip.Addr) (netip.Addr, bool) {
	hashed := b.hashed(mac)
	at := slices.Index(hashed, declined)
	return b.firstFree(mac, slices.Concat(hashed[at+1:], hashed[:max(at, 0)]))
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

// Adopt returns the lease for a client that already uses an address: one from
// a lease that the mesh has forgotten, or one that its owner set by hand.
func (b *Book) Adopt(mac addr.MAC, a netip.Addr) (wire.Client, bool) {
	if !b.plan.IsClient(a) || b.view.InUplink(netip.PrefixFrom(a, 32)) {
		return wire.Client{}, false
	}
	c := wire.Client{MAC: mac, Address: a, Name: b.FixedName(mac)}
	c.Static = b.fixed[mac].Address != a && (!addr.LeadsBlock(a) || !slices.Contains(b.hashed(mac), a))
	return c, b.free(c)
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
