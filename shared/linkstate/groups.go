package linkstate

import (
	"cmp"
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// Rank orders the claims on one client, best first: reachable routers before
// the rest, present clients before absent ones, then the latest turn, then the
// lowest router ID. It needs no clock, and every node gets the same order.
func Rank(a, b Claim) int {
	return cmp.Or(
		TrueFirst(a.Router.Reachable, b.Router.Reachable),
		TrueFirst(!a.Away, !b.Away),
		cmp.Compare(b.Turn, a.Turn),
		cmp.Compare(a.Router.ID, b.Router.ID),
	)
}

// TrueFirst compares two conditions, for sorting.
func TrueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// Lease returns the best claim on a client, which gives its address.
func (v *View) Lease(mac addr.MAC) (Claim, bool) {
	claims := v.claims[mac]
	if len(claims) == 0 {
		return Claim{}, false
	}
	return slices.MinFunc(claims, Rank), true
}

// Station returns the leases of the clients whose frames carry a MAC: the
// station's own first, and then those of the devices behind it.
func (v *View) Station(mac addr.MAC) []Claim {
	var leases []Claim
	for _, name := range slices.Insert(sorted.From(slices.Values(v.behind[mac]), addr.MAC.Compare), 0, mac) {
		if lease, ok := v.Lease(name); ok && lease.Station() == mac && !slices.Contains(leases, lease) {
			leases = append(leases, lease)
		}
	}
	return leases
}

// LeasesNear returns the leases in the /29 around an address: those of
// reachable routers first, and then the smallest MAC.
func (v *View) LeasesNear(a netip.Addr) []Claim {
	var leases []Claim
	block := addr.Block(a)
	for _, mac := range v.blocks[block.Addr()] {
		if lease, _ := v.Lease(mac); block.Contains(lease.Address) && !slices.Contains(leases, lease) {
			leases = append(leases, lease)
		}
	}
	sorted.InPlace(leases, func(a, b Claim) int {
		return cmp.Or(TrueFirst(a.Router.Reachable, b.Router.Reachable), a.MAC.Compare(b.MAC))
	})
	return leases
}

// Holder returns the lease of the client that has an address, of either family.
func (v *View) Holder(a netip.Addr) (Claim, bool) {
	if a.Is6() {
		return v.SubnetHolder(v.plan.SubnetOf(a))
	}
	for _, lease := range v.LeasesNear(a) {
		if lease.Address == a {
			return lease, true
		}
	}
	return Claim{}, false
}

// DataGroup returns the reachable routers that deliver to a client, best first.
func (v *View) DataGroup(mac addr.MAC) []Claim {
	var group []Claim
	for _, c := range v.claims[mac] {
		if c.Router.Reachable && !c.Away {
			group = append(group, c)
		}
	}
	sorted.InPlace(group, Rank)
	return group
}

// NextTurn returns the turn with which a router takes a client from all others.
func (v *View) NextTurn(mac addr.MAC) uint32 {
	var turn uint32
	for _, c := range v.claims[mac] {
		turn = max(turn, c.Turn)
	}
	return turn + 1
}

// Anycast returns the reachable gateways whose uplink is healthy, nearest first and suspect last.
// If none is healthy it returns the others: a failed check is less sure than no exit.
func (v *View) Anycast() []*Peer {
	var gateways []*Peer
	for p := range v.Reachable() {
		if p.Gateway != nil {
			gateways = append(gateways, p)
		}
	}
	if slices.ContainsFunc(gateways, func(p *Peer) bool { return p.Gateway.Healthy }) {
		gateways = slices.DeleteFunc(gateways, func(p *Peer) bool { return !p.Gateway.Healthy })
	}
	sorted.InPlace(gateways, byNearness)
	return gateways
}

func byNearness(a, b *Peer) int {
	return cmp.Or(TrueFirst(!a.Suspect, !b.Suspect), cmp.Compare(a.Cost, b.Cost))
}

// MTU returns the smallest of any reachable node's links.
func (v *View) MTU() int {
	mtu := 1500 + wire.TunnelOverhead
	for p := range v.Reachable() {
		if p.MTU != 0 {
			mtu = min(mtu, max(int(p.MTU), 1280))
		}
	}
	return mtu
}
