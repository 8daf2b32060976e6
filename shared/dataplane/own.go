package dataplane

import (
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// This file keeps the machine's own traffic off the routes to clients. A client
// chooses its address, and could otherwise stand in for any host within the prefix.

const (
	// markReply is on the machine's answers to a client.
	markReply = 0x4799_0000
	// setPinged holds each client's address with one of ours that it has just pinged.
	setPinged = "pinged"
)

var (
	addressPair = nftables.MustConcatSetType(nftables.TypeIPAddr, nftables.TypeIPAddr)
	pinged      = nftables.Set{Name: setPinged, KeyType: addressPair, Dynamic: true, HasTimeout: true, Timeout: time.Second}
)

// Forward lets what arrives on a device follow the routes to clients.
func Forward(k *kernel.Kernel, plan addr.Plan, device string) {
	k.SetRule(kernel.Rule{Priority: MeshPriority, In: device, To: plan.Prefix(), Table: MeshTable})
}

// routeOwn wants the rules for the packets that the machine itself sends.
func (p *Plane) routeOwn() {
	prefix := p.plan.Prefix()
	p.kernel.SetRule(kernel.Rule{Priority: MeshPriority, To: p.plan.Nodes(), Table: MeshTable})
	p.kernel.SetRule(kernel.Rule{Priority: MeshPriority, Mark: markReply, To: prefix, Table: MeshTable})
	// An answer is routed before it is marked, also on a machine with no default route.
	p.kernel.SetRule(kernel.Rule{Priority: LastPriority, In: "lo", To: prefix, Table: MeshTable})
	// An ICMP error about a client's packet thus has the node's address, and fromSelf finds its way.
	p.kernel.SetSwitch("ipv4/icmp_errors_use_inbound_ifaddr", "1")
}

// fromSelf has a priority of its own. At MeshPriority, the kernel would take it for the
// earlier release's rule with no source, and refuse that one after a downgrade.
func (p *Plane) fromSelf() kernel.Rule {
	return kernel.Rule{Priority: MeshPriority + 1, From: kernel.Host(p.self), To: p.plan.Prefix(), Table: MeshTable}
}

// ownChains mark the answers to clients, and drop whatever else has found their routes.
func (p *Plane) ownChains() []nft.Chain {
	const echoReply, replyDirection = 0, 1
	icmp, answer := nft.Protocol.Is(unix.IPPROTO_ICMP), nft.Of(nft.Marked(markReply), nft.Accept)
	// A gateway stores the client's address in the mark of each connection that it admits.
	prefix := p.plan.Prefix()
	clients := nft.Ct(expr.CtKeyMARK).Masked(nft.Native(^uint32(0)<<(32-prefix.Bits())), nft.Native(addr.Uint32(prefix.Addr())))
	replying := nft.Rule{
		&expr.Ct{Key: expr.CtKeyDIRECTION, Register: nft.Register},
		&expr.Cmp{Op: expr.CmpOpEq, Register: nft.Register, Data: []byte{replyDirection}},
	}
	var noted []nft.Rule
	toClient := []nft.Rule{
		nft.Of(icmp, nft.ICMPType.Is(echoReply), nft.Member(setPinged, nft.Dst, nft.Src), answer),
		nft.If(p.gateway, replying, clients, answer),
		nft.Of(icmp, nft.ICMPType.IsNot(echoRequest), nft.Accept),
	}
	for _, device := range ClientDevices(p.access) {
		noted = append(noted, nft.Of(icmp, nft.In.Named(device), nft.ICMPType.Is(echoRequest), nft.Note(setPinged, nft.Src, nft.Dst)))
		// The copy for a second router passes here too, with the remote host's address.
		toClient = append(toClient, nft.Of(nft.Out.Named(device), nft.Member(setNodes, nft.Src), nft.Drop))
	}
	return []nft.Chain{
		{Name: "pings", Hook: nftables.ChainHookInput, Priority: beforeFilter + 1, Rules: noted},
		{Name: "own", Hook: nftables.ChainHookOutput, Priority: *nftables.ChainPriorityMangle, Type: nftables.ChainTypeRoute, Rules: []nft.Rule{
			nft.Of(nft.Member(setClients, nft.Dst), nft.Goto("own_to_client")),
		}},
		{Name: "own_to_client", Rules: toClient},
	}
}
