package dataplane

import (
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/kernel/nft"
)

// This file has a client's gateway address answer DNS. Its router readdresses the
// query to the service address and the answer back, so a gateway of any version
// serves it, and the router tracks no connections.

const (
	setLinks     = "links"     // each client here that has a /29, with its gateway address
	setAsked     = "asked"     // client, protocol and port of the sockets that last asked there
	setFragments = "fragments" // client and IP ID of an answer whose first fragment has passed

	// askedTimeout outlasts a gateway's wait for an answer, and for a further query by TCP.
	askedTimeout = 30 * time.Second
	// afterNAT sees the answer of a gateway that is this node with the service address.
	afterNAT nftables.ChainPriority = 120
)

func onLinkSets() []nftables.Set {
	recent := func(name string, timeout time.Duration, key ...nftables.SetDatatype) nftables.Set {
		return nftables.Set{Name: name, KeyType: nftables.MustConcatSetType(key...), Dynamic: true, HasTimeout: true, Timeout: timeout, Size: maxRemembered}
	}
	return []nftables.Set{
		{Name: setLinks, KeyType: addressPair},
		recent(setAsked, askedTimeout, nftables.TypeIPAddr, nftables.TypeInetProto, nftables.TypeInetService),
		recent(setFragments, time.Second, nftables.TypeIPAddr, nftables.TypeMark),
	}
}

// onLinkQueries is for a client's admitted packets.
var onLinkQueries = nft.Of(nft.DstPort.Is(nft.Port(dnsPort)...), nft.Jump("query"))

func (p *Plane) onLinkChains() []nft.Chain {
	if !p.serves() {
		return nil
	}
	service, socket := p.plan.Service().AsSlice(), []nft.Field{nft.Src, nft.Protocol, nft.SrcPort}
	id, fragment := nft.Payload(expr.PayloadBaseNetworkHeader, 4, 2).Untyped(), nft.Payload(expr.PayloadBaseNetworkHeader, 6, 2)
	// The first host of a /29 and the second differ in their two lowest bits.
	fromGateway := nft.Of(nft.Load(nft.Dst), nft.Rule{
		&expr.Bitwise{SourceRegister: nft.Register, DestRegister: nft.Register, Len: 4, Mask: slices.Repeat([]byte{0xff}, 4), Xor: []byte{0, 0, 0, 3}},
	}, nft.SetSrc, nft.Accept)
	asked := nft.Of(nft.SrcPort.Is(nft.Port(dnsPort)...), nft.Member(setAsked, nft.Dst, nft.Protocol, nft.DstPort))
	return []nft.Chain{
		{Name: "query", Rules: []nft.Rule{
			nft.Of(nft.Dst.Is(service...), nft.Forget(setAsked, socket...), nft.Return),
			nft.Of(nft.Member(setLinks, nft.Src, nft.Dst), nft.Note(setAsked, socket...), nft.Rule{&expr.Immediate{Register: nft.Register, Data: service}}, nft.SetDst),
		}},
		{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: afterNAT, Rules: []nft.Rule{nft.Of(nft.Src.Is(service...), nft.Goto("from_service"))}},
		{Name: "from_service", Rules: p.onPorts(nft.Out, nft.Goto("answer"))},
		{Name: "answer", Rules: []nft.Rule{
			nft.Of(asked, fragment.Masked([]byte{0x20, 0}, []byte{0x20, 0}), nft.Note(setFragments, nft.Dst, id)),
			nft.Of(asked, fromGateway),
			nft.Of(fragment.Masked([]byte{0x1f, 0xff}, []byte{0, 0}), nft.Accept),
			nft.Of(nft.Member(setFragments, nft.Dst, id), fromGateway),
		}},
	}
}
