package linkstate

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// SubnetHolder returns a lease of the station that has a /64. If two have been
// given it, that is the one with a reachable router, and then the smaller MAC.
func (v *View) SubnetHolder(s addr.Subnet) (holder Claim, held bool) {
	for _, mac := range v.subnets[s] {
		lease, _ := v.Lease(mac)
		if lease.Subnet == s && (!held || cmp.Or(
			TrueFirst(lease.Router.Reachable, holder.Router.Reachable), lease.Station().Compare(holder.Station()),
			TrueFirst(!lease.Away, !holder.Away), lease.MAC.Compare(holder.MAC),
		) < 0) {
			holder, held = lease, true
		}
	}
	return holder, held
}

// SubnetClaimants returns the clients that have a claim with a /64.
func (v *View) SubnetClaimants(s addr.Subnet) []addr.MAC { return v.subnets[s] }

// Prefix6 returns a lease's /64, which is invalid if it has none.
func (v *View) Prefix6(c *wire.Client) netip.Prefix {
	if !v.plan.HasSubnet(c.Subnet) {
		return netip.Prefix{}
	}
	return v.plan.Network(c.Subnet)
}

// AgainstIPv6 returns the reachable nodes that hold IPv6 back: their programs
// are too old for it, or they have another prefix than this node, or none.
func (v *View) AgainstIPv6() []*Peer {
	return slices.DeleteFunc(slices.Collect(v.Reachable()), func(p *Peer) bool { return p == v.self || p.Prefix6 == v.plan.Prefix6() })
}

// IPv6View is the mesh as the choice of a gateway for IPv6 sees it.
type IPv6View struct{ view *View }

// ForIPv6 returns it.
func (v *View) ForIPv6() IPv6View { return IPv6View{v} }

// Known yields the gateways that have IPv6, and with an exit that has it those that relay there.
func (v IPv6View) Known() iter.Seq[*Peer] {
	relayed := slices.ContainsFunc(v.view.sorted, func(p *Peer) bool { return p.IsExit() && p.Gateway.IPv6 })
	return func(yield func(*Peer) bool) {
		for p := range v.view.Known() {
			if p.Gateway != nil && (p.Gateway.IPv6 || relayed && p.IsSite()) && !yield(p) {
				return
			}
		}
	}
}

// Outlets is View.Outlets for IPv6. While exits own the new connections, only their IPv6 counts.
func (v IPv6View) Outlets() []*Peer {
	if exits := v.view.Exits(); slices.ContainsFunc(exits, func(p *Peer) bool { return p.Gateway.IPv6 }) {
		return slices.DeleteFunc(v.view.Outlets(), func(p *Peer) bool { return p.IsExit() && !p.Gateway.IPv6 })
	} else if len(exits) > 0 || v.view.onlyExits {
		return nil
	}
	outlets := slices.DeleteFunc(slices.Collect(v.view.Reachable()), func(p *Peer) bool { return p.Gateway == nil || !p.Gateway.IPv6 || p.Gateway.Blocks })
	sorted.InPlace(outlets, byNearness)
	return outlets
}
