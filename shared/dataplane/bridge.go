package dataplane

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// What passes from one port of an access bridge to another is never routed, so it has a table of its own.
var bridge = nft.TableID{Family: nftables.TableFamilyBridge, Name: "smesh"}

const setPorts = "ports"

// GuardBridge keeps the clients on an access bridge from speaking for its router, or
// for each other's addresses. It is to follow each change of the interfaces.
func (p *Plane) GuardBridge() error {
	ports := p.kernel.Ports(p.access.Interface)
	if !p.hasIPv6() || p.access.Isolate || len(ports)+len(p.ports) == 0 {
		return nil
	}
	if err := p.kernel.CanFilterBridges(); err != nil {
		return err
	}
	for _, name := range p.ports {
		p.kernel.DeleteElement(bridge, setPorts, nft.Name(name))
	}
	for _, name := range ports {
		p.kernel.SetElement(bridge, setPorts, nft.Name(name), nil)
	}
	p.ports = ports

	ip := nft.For(addr.IPv6)
	icmp := nft.Of(nft.Meta(expr.MetaKeyPROTOCOL, 2).Is(nft.Port(unix.ETH_P_IPV6)...), ip.ICMP)
	neighbourly := nft.Of(icmp, nft.ICMPType.Between(neighbourSolicit, neighbourAdvert))
	target := nft.Payload(expr.PayloadBaseTransportHeader, 8, 16)
	p.kernel.SetTable(nft.Table{TableID: bridge, Sets: []nftables.Set{interfaces(setPorts)}, Chains: []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeFilter, Rules: []nft.Rule{
			nft.Of(icmp, nft.Member(setPorts, nft.In), nft.Goto("discovery")),
		}},
		{Name: "discovery", Rules: []nft.Rule{
			nft.Of(icmp, nft.ICMPType.Is(routerAdvertisement), nft.Drop),
			nft.Of(icmp, nft.ICMPType.Is(redirect), nft.Drop),
			nft.Of(icmp, ip.Src.Is(addr.Router.AsSlice()...), nft.Drop),
			nft.Of(neighbourly, target.Is(addr.Router.AsSlice()...), nft.Drop),
			nft.Of(neighbourly, target.Within(p.plan.Prefix6()), nft.Drop),
		}},
	}})
	return nil
}
