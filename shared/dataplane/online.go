package dataplane

import (
	"net/netip"

	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
)

// This file puts the machine itself online, and says who may connect to it. To the
// gateways it is one more client, whose address is the node's alias.

// OnlineTable holds the machine's default route through the mesh. It is read after
// the main table, so any route of the machine's own wins.
const OnlineTable kernel.Table = 4794

// ourMarks is a bit that all our marks have. What bears one has its way already.
const ourMarks = 0x4000_0000

var afterOwnRoutes = kernel.Rule{Priority: LastPriority + 2, In: "lo", MarkMask: ourMarks, Table: OnlineTable}

// GoOnline sends what the machine has no route for to a gateway. With nil it sends
// it nowhere, and connections wait.
func (p *Plane) GoOnline(gateway *linkstate.Peer) {
	alias, service := p.plan.Alias(p.self), kernel.Host(p.plan.Service())
	if gateway == nil {
		p.kernel.DeleteRoute(OnlineTable, kernel.Default)
		p.kernel.DeleteRoute(OnlineTable, service)
		return
	}
	if p.online != alias {
		p.kernel.DeleteAddress(onLoopback(p.online))
		p.kernel.DeleteRule(fromAlias(p.online))
		p.online = alias
	}
	p.kernel.SetAddress(onLoopback(alias))
	p.kernel.SetRule(fromAlias(alias))
	p.kernel.SetRule(afterOwnRoutes)
	p.kernel.SetRoute(kernel.Route{Table: OnlineTable, To: p.plan.Nodes(), Kind: kernel.Throw})
	for _, to := range []netip.Prefix{kernel.Default, service} {
		p.kernel.SetRoute(kernel.Route{Table: OnlineTable, To: to, Kind: kernel.Tunnelled, Next: gateway.Address, Source: p.self, Inner: alias})
	}
}

func onLoopback(a netip.Addr) kernel.Address {
	return kernel.Address{Device: "lo", Prefix: kernel.Host(a)}
}

// fromAlias keeps a running connection in the mesh when the machine gets a route of its own.
func fromAlias(alias netip.Addr) kernel.Rule {
	return kernel.Rule{Priority: MeshPriority + 1, In: "lo", From: kernel.Host(alias), Table: OnlineTable}
}

func (p *Plane) toAlias() nft.Rule { return nft.Dst.Is(p.plan.Alias(p.self).AsSlice()...) }

// loginChain is for TCP to a node's address. Only nodes may send it. Its two ends
// track it, so that their firewalls know the replies.
func (p *Plane) loginChain() nft.Chain {
	return nft.Chain{Name: "login", Rules: []nft.Rule{
		nft.Of(nft.NotMember(setNodes, nft.Src), nft.Drop),
		nft.Of(nft.Dst.IsNot(p.self.AsSlice()...), nft.Notrack),
	}}
}

// noLinkLocalLogin is for IPv6, by which any radio in range could connect with no set-up.
func noLinkLocalLogin() []nft.Rule {
	opens := nft.Of(nft.Opens(), nft.Member(setBackbone, nft.In))
	return []nft.Rule{nft.Of(opens, nft.Src6.Within(linkLocal), nft.Drop), nft.Of(opens, nft.Dst6.Within(linkLocal), nft.Drop)}
}
