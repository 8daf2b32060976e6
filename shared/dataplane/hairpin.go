package dataplane

import (
	"net/netip"

	"github.com/google/nftables"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// This file closes the way between networks that leads through a gateway's public address.
// Only the sender's router can: from the first gateway on, the packet bears that one's address.

const (
	setPublics   = "publics"   // the gateways' addresses
	setForwarded = "forwarded" // one of them, with a protocol and a port that lead to a client
	setPermitted = "permitted" // the same, after a port whose network reaches that client
	setTargets   = "targets"   // the address, protocol and port that they lead to
	// setTurning holds a port with a public address that it may send anything else to. Who is behind
	// a translated port cannot be known here, but both ends must send, so one network may do that.
	setTurning = "turning"
)

// member is a key in a set.
type member struct{ set, key string }

func (f *family) inletSets() []nftables.Set {
	name, protocol, port := nftables.TypeIFName, nftables.TypeInetProto, nftables.TypeInetService
	return []nftables.Set{
		{Name: setPublics, KeyType: f.Address},
		{Name: setForwarded, KeyType: nftables.MustConcatSetType(f.Address, protocol, port)},
		{Name: setPermitted, KeyType: nftables.MustConcatSetType(name, f.Address, protocol, port)},
		{Name: setTargets, KeyType: nftables.MustConcatSetType(f.Address, protocol, port)},
		{Name: setTurning, KeyType: nftables.MustConcatSetType(name, f.Address)},
	}
}

func (f *family) hairpinChain() nft.Chain {
	return nft.Chain{Name: "hairpin", Rules: []nft.Rule{
		nft.Of(f.LaterFragment, nft.Accept),
		nft.Of(f.ICMP, nft.Accept),
		nft.Of(nft.Member(setPermitted, nft.In, f.Dst, nft.Protocol, nft.DstPort), nft.Accept),
		nft.Of(nft.Member(setForwarded, f.Dst, nft.Protocol, nft.DstPort), nft.Drop),
		nft.Of(nft.Member(setTargets, f.Src, nft.Protocol, nft.SrcPort), nft.Accept), // it answers
		nft.Of(nft.NotMember(setTurning, nft.In, f.Dst), nft.Drop),
	}}
}

// Targets returns the clients that forwarded ports lead to, if this router must know their networks.
func (p *Plane) Targets() (targets []netip.Addr) {
	if p.networks.apart {
		for peer := range p.view.Known() {
			for _, forward := range peer.Inlets.Forwards {
				targets = append(targets, forward.To.Addr())
			}
		}
	}
	return targets
}

// followInlets is to follow each change of the gateways, and of the clients that ports may lead to.
func (p *Plane) followInlets(f *family) {
	if !p.networks.apart {
		return
	}
	wanted := map[member]bool{}
	want := func(set string, key ...[]byte) { wanted[member{set, string(nft.Key(key...))}] = true }
	for peer := range p.view.Known() {
		if g := peer.Gateway; g != nil {
			for _, public := range append([]netip.Addr{g.Uplink.Addr(), g.Uplink6.Addr()}, peer.Inlets.Addresses...) {
				if public.IsValid() && addr.FamilyOf(public) == f.Family {
					p.listInlets(peer, public, want)
				}
			}
		}
	}
	for m := range f.inlets {
		p.setMember(f.networks, m.set, []byte(m.key), wanted[m])
	}
	for m := range wanted {
		p.kernel.SetElement(f.networks, m.set, []byte(m.key), nil)
	}
	f.inlets = wanted
}

func (p *Plane) listInlets(gateway *linkstate.Peer, public netip.Addr, want func(set string, key ...[]byte)) {
	a := public.AsSlice()
	want(setPublics, a)
	for _, port := range p.ports {
		for _, name := range port.names() {
			if port.Network == "" && !p.isolates(port) && len(gateway.Inlets.Forwards) < wire.MaxForwards {
				want(setTurning, nft.Name(name), a)
			}
		}
	}
	for _, forward := range gateway.Inlets.Forwards {
		to, protocol := forward.To.Addr(), []byte{forward.Protocol}
		if to.BitLen() != public.BitLen() {
			continue
		}
		want(setForwarded, a, protocol, nft.Port(forward.Port))
		want(setTargets, to.AsSlice(), protocol, nft.Port(forward.To.Port()))
		target, held := p.view.Holder(to)
		for _, port := range p.ports {
			for _, name := range port.names() {
				if held && p.networks.reaches(port.Network, target.Network) {
					want(setPermitted, nft.Name(name), a, protocol, nft.Port(forward.Port))
				}
			}
		}
	}
}
