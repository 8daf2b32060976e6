package dataplane

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate/choice"
)

const (
	// A gateway's mark and table end in the low half of its node address, so what
	// the kernel remembers means the same to the next daemon.
	markRelief               = 0x4792_0000
	reliefTable kernel.Table = 47900

	reliefPriority = DefaultPriority - 2

	// settlingSweeps is how long a client's unknown UDP flows are presumed to have
	// come with it. It follows no round trip: it waits for the client to send.
	settlingSweeps = 3
)

// placing is the wanted state of the table that places new flows.
type placing struct {
	on, byHost bool
	// open has a key for each gateway with a route, by node address.
	open map[netip.Addr]bool
	// served counts the sweeps since each client came, or since the table did.
	served map[netip.Addr]int
}

func reliefMark(gateway netip.Addr) []byte { return nft.Native(markRelief | lowHalf(gateway)) }

func lowHalf(node netip.Addr) uint32 { return addr.Uint32(node) & 0xffff }

func reliefTableOf(gateway netip.Addr) kernel.Table {
	return reliefTable + kernel.Table(lowHalf(gateway))
}

func (p *Plane) reliefRules(f *family, gateway netip.Addr, apply func(kernel.Rule)) {
	for _, port := range p.ports {
		apply(kernel.Rule{Family: f.Family, Priority: reliefPriority, In: port.Device, Mark: markRelief | lowHalf(gateway), Table: reliefTableOf(gateway)})
	}
}

// placeFlows follows the choice. That changes only elements and routes, so no table is rebuilt.
func (p *Plane) placeFlows(f *family, c choice.Choice) {
	if !c.Balancing && !f.placing.on {
		return
	}
	p.setWays(f, c.Ways)
	laidOut := f.placing.on && f.placing.byHost == c.ByHost
	if f.placing.on, f.placing.byHost = c.Balancing, c.ByHost; !c.Balancing {
		p.kernel.DeleteTable(f.balance)
		for a := range f.placing.served {
			f.placing.served[a] = 0
		}
		return
	}
	if !laidOut {
		p.kernel.SetTable(p.balanceTable(f, c.ByHost))
	}
	for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP, f.ICMPProtocol} {
		if relief := p.view.Peer(c.Relief); relief != nil {
			p.kernel.SetElement(f.balance, mapRelief, []byte{protocol}, reliefMark(relief.Address))
		} else {
			p.kernel.DeleteElement(f.balance, mapRelief, []byte{protocol})
		}
	}
}

// ByFlow reports whether the way of a client's packet can depend on its own port.
func (p *Plane) ByFlow() bool {
	return p.networks.apart || slices.ContainsFunc(p.families, func(f *family) bool { return f.placing.on })
}

func (p *Plane) setWays(f *family, ways []choice.Way) {
	open := map[netip.Addr]bool{}
	for _, way := range ways {
		if a := way.Gateway.Address; a != p.self {
			open[a] = way.Open
		}
	}
	for a := range f.placing.open {
		if _, stays := open[a]; !stays {
			p.reliefRules(f, a, p.kernel.DeleteRule)
			p.kernel.DeleteRoute(reliefTableOf(a), kernel.DefaultOf(f.Family))
			p.kernel.DeleteElement(f.balance, setOwners, reliefMark(a))
			p.kernel.DeleteElement(f.balance, setOpen, reliefMark(a))
		}
	}
	for a := range open {
		p.reliefRules(f, a, p.kernel.SetRule)
		p.tunnel(reliefTableOf(a), kernel.DefaultOf(f.Family), a)
		p.kernel.SetElement(f.balance, setOwners, reliefMark(a), nil)
		p.setMember(f.balance, setOpen, reliefMark(a), open[a])
	}
	f.placing.open = open
}

func (p *Plane) noteServed(f *family, client netip.Addr, present bool) {
	if _, known := f.placing.served[client]; present && !known {
		f.placing.served[client] = 0
	} else if !present && known {
		delete(f.placing.served, client)
		p.kernel.DeleteElement(f.balance, setResidents, client.AsSlice())
	}
}

func (p *Plane) ageClients(f *family) {
	for client, sweeps := range f.placing.served {
		if !f.placing.on || sweeps == settlingSweeps {
			continue
		}
		if f.placing.served[client]++; sweeps+1 == settlingSweeps {
			p.kernel.SetElement(f.balance, setResidents, client.AsSlice(), nil)
		}
	}
}
