package dataplane

import (
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const vacantSweeps = linkstate.MaxStall/time.Second + 2

// followClient redoes the address that a client had, and the one that it has.
func (p *Plane) followClient(f *family, mac addr.MAC) {
	old, had := f.leases[mac]
	a, has := f.address(p.view, mac)
	delete(f.leases, mac)
	if had && !has && !p.held(old) {
		f.vacated[0] = append(f.vacated[0], old)
	} else if had && old != a {
		p.routeClient(f, old)
	}
	if has {
		f.leases[mac] = a
		p.routeClient(f, a)
	}
}

func (p *Plane) held(a netip.Addr) bool {
	_, held := p.view.Holder(a)
	return held
}

// Sweep is to be called each second. A client's route outlives its last claim
// by the longest stall, because the old router's withdrawal can overtake the new
// one's claim, and meanwhile the old router re-tunnels.
func (p *Plane) Sweep() {
	for _, f := range p.families {
		for _, a := range f.vacated[len(f.vacated)-1] {
			p.routeClient(f, a)
		}
		copy(f.vacated[1:], f.vacated[:])
		f.vacated[0] = nil
		p.ageClients(f)
	}
}

func (p *Plane) routeClient(f *family, a netip.Addr) {
	lease, held := p.view.Holder(a)
	if old, ok := f.holders[a]; ok && (!held || old != lease.Station()) {
		p.forget(f, a, old)
	}
	if !held {
		return
	}
	f.holders[a] = lease.Station()
	p.kernel.SetElement(f.table, setClients, a.AsSlice(), nil)

	// A client that is away is sought where it was last served.
	group := p.view.DataGroup(lease.MAC)
	if len(group) == 0 && lease.Router.Reachable {
		group = []linkstate.Claim{lease}
	}
	blocked, device := p.view.Blocked(lease.Station()), p.deviceOf(lease.Network)
	p.setMember(f.table, setBlocked, a.AsSlice(), blocked)
	// An earlier run may have claimed it on a network that is no longer served here.
	group = slices.DeleteFunc(group, func(c linkstate.Claim) bool { return blocked || c.Router == p.view.Self() && device == "" })
	own := slices.IndexFunc(group, func(c linkstate.Claim) bool { return c.Router == p.view.Self() })
	if own > 0 {
		group[0], group[own] = group[own], group[0]
	}
	switch {
	case len(group) == 0:
		// No ICMP error: it would end connections that are about to have a router again.
		p.kernel.SetRoute(kernel.Route{Table: MeshTable, To: addr.Held(a), Kind: kernel.Blackhole})
	case own >= 0 && f.is6():
		p.kernel.SetRoute(kernel.Route{Table: MeshTable, To: addr.Held(a), Kind: kernel.Via, Device: device, Next: addr.NextHop(a)})
	case own >= 0:
		p.kernel.SetRoute(kernel.Route{Table: MeshTable, To: addr.Held(a), Device: device})
	default:
		p.tunnel(MeshTable, addr.Held(a), group[0].Router.Address)
	}
	// Only on a shared medium can two routers reach a client at once.
	if len(group) > 1 && group[0].Router.Mode == wire.Steered && group[1].Router.Mode == wire.Steered {
		p.kernel.SetElement(f.table, mapSecond, a.AsSlice(), p.alias(f, group[1].Router.Address).AsSlice())
	} else {
		p.kernel.DeleteElement(f.table, mapSecond, a.AsSlice())
	}
	if p.serves() {
		p.setMember(f.table, setLeased, station(lease.Station(), a), !blocked)
		p.relate(f, a, lease.Client)
		p.serve(f, a, lease.Client, own >= 0, own >= 0 && !group[0].Away && !group[0].Idle)
	}
}

// serve wants what delivers to a client here, or no longer does.
func (p *Plane) serve(f *family, a netip.Addr, c *wire.Client, delivers, present bool) {
	hop := addr.Pick(f.Family, a, addr.NextHop(a))
	p.noteServed(f, a, present)
	p.setMember(f.table, setServed, station(c.Station(), a), present)
	for _, port := range p.ports {
		if delivers && port.Network == c.Network {
			p.kernel.SetNeighbour(port.Device, hop, c.Station())
		} else {
			p.kernel.DeleteNeighbour(port.Device, hop)
		}
	}
	if f.is4() {
		p.serveLink(a, p.deviceOf(c.Network), delivers && !c.Static)
	}
}

// serveLink lets a client ping the gateway of its /29, and ask it for names.
func (p *Plane) serveLink(client netip.Addr, device string, on bool) {
	gateway := kernel.Host(addr.Gateway(client))
	p.setMember(ipv4, setLinks, nft.Key(client.AsSlice(), gateway.Addr().AsSlice()), on)
	if on {
		p.kernel.SetRoute(kernel.Route{Table: kernel.LocalTable, To: gateway, Kind: kernel.Local, Device: device})
	} else {
		p.kernel.DeleteRoute(kernel.LocalTable, gateway)
	}
}

func (p *Plane) forget(f *family, a netip.Addr, mac addr.MAC) {
	delete(f.holders, a)
	p.kernel.DeleteRoute(MeshTable, addr.Held(a))
	p.kernel.DeleteElement(f.table, setClients, a.AsSlice())
	p.kernel.DeleteElement(f.table, mapSecond, a.AsSlice())
	p.kernel.DeleteElement(f.table, setLeased, station(mac, a))
	p.kernel.DeleteElement(f.table, setBlocked, a.AsSlice())
	p.relate(f, a, nil)
	p.serve(f, a, &wire.Client{MAC: mac}, false, false)
}

func station(mac addr.MAC, a netip.Addr) []byte { return nft.Key(mac[:], a.AsSlice()) }
