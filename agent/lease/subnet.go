package lease

import (
	"smesh/shared/addr"
	"smesh/shared/wire"
)

// Subnet returns the /64 for a lease, or zero if none is free. A station has one
// for all its clients, because an advertisement reaches all devices behind it.
func (b *Book) Subnet(c wire.Client) addr.Subnet {
	station := c.Station()
	if b.holds(station, c.Subnet) {
		return c.Subnet
	}
	for _, l := range b.view.Station(station) {
		if b.holds(station, l.Subnet) {
			return l.Subnet
		}
	}
	if b.MayAdopt(station, c.Subnet) {
		return c.Subnet
	}
	for s := range b.plan.Subnets(station) {
		if _, held := b.view.SubnetHolder(s); !held && !b.onUplink(s) {
			return s
		}
	}
	return 0
}

func (b *Book) holds(station addr.MAC, s addr.Subnet) bool {
	holder, held := b.view.SubnetHolder(s)
	return held && holder.Station() == station && !b.onUplink(s)
}

// onUplink reports whether a provider has taken a /64 of the prefix that it routes for its link to a gateway.
func (b *Book) onUplink(s addr.Subnet) bool {
	for p := range b.view.Known() {
		if p.Gateway != nil && b.plan.SubnetOf(p.Gateway.Uplink6.Addr()) == s {
			return true
		}
	}
	return false
}

// MayAdopt reports that a /64 is free, and could have come from us: the mesh has then forgotten the lease.
func (b *Book) MayAdopt(station addr.MAC, s addr.Subnet) bool {
	if _, held := b.view.SubnetHolder(s); held || b.onUplink(s) {
		return false
	}
	tried := 0
	for offered := range b.plan.Subnets(station) {
		if tried++; offered == s || tried == attempts {
			return offered == s
		}
	}
	return false
}
