package linkstate

import (
	"cmp"
	"net/netip"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// SubnetHolder returns the lease of the client that has a /64. If two have been
// given it, that is the one with a reachable router, and then the smaller MAC.
func (v *View) SubnetHolder(s addr.Subnet) (holder Claim, held bool) {
	for _, mac := range v.subnets[s] {
		lease, _ := v.Lease(mac)
		if lease.Subnet == s && (!held || byRight(lease, holder) < 0) {
			holder, held = lease, true
		}
	}
	return holder, held
}

// byRight orders the leases that contend for an address.
func byRight(a, b Claim) int {
	return cmp.Or(TrueFirst(a.Router.Reachable, b.Router.Reachable), a.MAC.Compare(b.MAC))
}

// Prefix6 returns a lease's /64, which is invalid if it has none.
func (v *View) Prefix6(c *wire.Client) netip.Prefix {
	if !v.plan.HasSubnet(c.Subnet) {
		return netip.Prefix{}
	}
	return v.plan.Network(c.Subnet)
}
