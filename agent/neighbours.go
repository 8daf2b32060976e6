package agent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/ethernet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"smesh/agent/handoff"
	"smesh/agent/ndp"
	"smesh/shared/addr"
)

// The groups on which clients look for routers and for addr.Router, and the one that they all hear.
var (
	allRouters      = addr.MAC{0x33, 0x33, 0, 0, 0, 2}
	solicitedRouter = addr.MAC{0x33, 0x33, 0xff, 0, 0, 1}
	allNodes        = addr.MAC{0x33, 0x33, 0, 0, 0, 1}
)

// discoveryOnly passes neighbour discovery, and pings to link-local addresses.
var discoveryOnly = []bpf.Instruction{
	bpf.LoadAbsolute{Off: etherHeader + 6, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_ICMPV6, SkipFalse: 8},
	bpf.LoadAbsolute{Off: etherHeader + ndp.HeaderSize, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ndp.RouterSolicitation), SkipTrue: 5},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ndp.NeighbourSolicitation), SkipTrue: 4},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ndp.NeighbourAdvert), SkipTrue: 3},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ndp.EchoRequest), SkipFalse: 3},
	bpf.LoadAbsolute{Off: etherHeader + 24, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0xfe80, SkipFalse: 1},
	bpf.RetConstant{Val: 2048},
	bpf.RetConstant{},
}

func (p *port) listenForDiscovery() error {
	if !p.plan.HasIPv6() {
		return nil
	}
	return p.listen(unix.ETH_P_IPV6, discoveryOnly, p.takeDiscovery, allRouters, solicitedRouter)
}

func (p *port) takeDiscovery(machine *handoff.Machine, now time.Time, f frame) {
	m, err := ndp.Parse(f.payload)
	if err != nil {
		p.node.Add("access_malformed", 1)
		return
	}
	heard := handoff.Discovery{From: f.from, Source: m.Src, Network: p.Network, Direct: f.to != addr.Broadcast}
	switch {
	case m.Type == ndp.RouterSolicitation:
		machine.Solicited(now, heard)
	case m.Type == ndp.NeighbourAdvert:
		machine.Answered(now, heard, m.Dst)
	case m.Target == addr.Router || m.Type == ndp.EchoRequest && m.Dst == addr.Router:
		if machine.Asked(now, heard) {
			p.sendDiscovery(f.from, m.Answer(p.mac()))
		}
	}
}

func (p *port) sendDiscovery(to addr.MAC, packet []byte) {
	if to == addr.Broadcast {
		to = allNodes
	}
	p.node.Add("ndp_sent", 1)
	p.send(to, ethernet.EtherTypeIPv6, packet)
}

// advertise names the mesh's DNS server, unless dhcp.dns has others in its place.
func (p *port) advertise(a handoff.Advert) {
	const tunnelMTU = 1500
	link, _ := p.kernel.Link(p.Interface)
	var dns netip.Addr
	if p.plan.HasIPv6() && (len(p.server.DNS) == 0 || slices.Contains(p.server.DNS, p.plan.Service())) {
		dns = p.plan.Service6()
	}
	p.sendDiscovery(a.To, ndp.Advertisement{
		To: a.Asker, Router: p.mac(), Prefix: a.Prefix, Stale: a.Stale, DNS: dns, MTU: min(link.MTU, tunnelMTU),
	}.Packet())
}
