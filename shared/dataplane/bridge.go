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

// GuardBridges keeps the clients on an access bridge from speaking for its router or for each
// other's addresses, and blocked ones from all others. It is to follow each change of the
// interfaces, and of the blocks.
func (p *Plane) GuardBridges() error {
	var ports, blocked [][]byte
	for _, port := range p.ports {
		for _, name := range p.kernel.Ports(port.Interface) {
			if !p.isolates(port) {
				ports = append(ports, nft.Name(name))
			}
		}
	}
	for _, station := range p.view.BlockedStations() {
		blocked = append(blocked, station.Hardware())
	}
	if len(ports) == 0 || !p.hasIPv6() && len(blocked) == 0 {
		p.kernel.DeleteTable(bridge)
		return nil
	}
	if err := p.kernel.CanFilterBridges(); err != nil {
		return err
	}
	p.replaceBridgeSet(setPorts, &p.bridged, ports)
	p.replaceBridgeSet(setBlocked, &p.barred, blocked)

	ip := nft.For(addr.IPv6)
	icmp := nft.Of(nft.Meta(expr.MetaKeyPROTOCOL, 2).Is(nft.Port(unix.ETH_P_IPV6)...), ip.ICMP)
	neighbourly := nft.Of(icmp, nft.ICMPType.Between(neighbourSolicit, neighbourAdvert))
	target := nft.Payload(expr.PayloadBaseTransportHeader, 8, 16)
	sets := []nftables.Set{interfaces(setPorts), {Name: setBlocked, KeyType: nftables.TypeEtherAddr}}
	p.kernel.SetTable(nft.Table{TableID: bridge, Sets: sets, Chains: []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeFilter, Rules: []nft.Rule{
			nft.Of(nft.Member(setBlocked, nft.EtherSrc), nft.Member(setPorts, nft.In), nft.Drop),
			nft.Of(nft.Member(setBlocked, nft.Payload(expr.PayloadBaseLLHeader, 0, 6)), nft.Member(setPorts, nft.In), nft.Drop),
			nft.If(p.hasIPv6(), icmp, nft.Member(setPorts, nft.In), nft.Goto("discovery")),
		}},
		{Name: "discovery", Rules: []nft.Rule{
			nft.Of(icmp, nft.ICMPType.Is(routerAdvertisement), nft.Drop),
			nft.Of(icmp, nft.ICMPType.Is(redirect), nft.Drop),
			nft.Of(icmp, ip.Src.Is(addr.Router.AsSlice()...), nft.Drop),
			nft.Of(neighbourly, target.Is(addr.Router.AsSlice()...), nft.Drop),
			nft.If(p.hasIPv6(), neighbourly, target.Within(p.plan.Prefix6()), nft.Drop),
		}},
	}})
	return nil
}

func (p *Plane) replaceBridgeSet(set string, keys *[][]byte, next [][]byte) {
	for _, key := range *keys {
		p.kernel.DeleteElement(bridge, set, key)
	}
	for _, key := range next {
		p.kernel.SetElement(bridge, set, key, nil)
	}
	*keys = next
}
