package nat

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel/nft"
)

// This file has the rules for forwarded ports. A connection to one is tracked with
// the remote host as its origin, and is otherwise a flow of its client like any other.
// Where the prefix is routed, the client's port is also open at its own address.

// setTargets holds the clients' ports that forwarded ports lead to.
const setTargets = "targets"

func (n *NAT) fromTarget() nft.Rule { return nft.Member(setTargets, n.endpoint()...) }
func (n *NAT) toTarget() nft.Rule   { return nft.Member(setTargets, n.Dst, nft.Protocol, nft.DstPort) }

// answering matches what a client sends on a connection that came in.
var answering = nft.Of(outbound, status(statusDNAT), direction(replyDirection))

// unredirect gives a held datagram the destination that its sender chose.
func (n *NAT) unredirect() []nft.Rule {
	const atPort, atChecksum = 2, 6
	checksum := nft.Payload(expr.PayloadBaseTransportHeader, atChecksum, 2)
	setPort := func(mend expr.PayloadCsumType) nft.Rule {
		return nft.Of(udp, nft.Load(nft.Ct(expr.CtKeyPROTODST)), nft.Rule{&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: nft.Register, Base: expr.PayloadBaseTransportHeader, Offset: atPort, Len: 2,
			CsumType: mend, CsumOffset: atChecksum,
		}})
	}
	return []nft.Rule{n.unmirror(), nft.Of(checksum.IsNot(0, 0), setPort(expr.CsumTypeInet)), nft.Of(checksum.Is(0, 0), setPort(expr.CsumTypeNone))}
}

// forwarded returns the rules for the uplink's family.
func (n *NAT) forwarded() []config.Forward {
	return slices.DeleteFunc(slices.Clone(n.settings.Forward), func(f config.Forward) bool { return !n.Family.Has(f.To.Addr()) })
}

func (n *NAT) listTargets() {
	for _, f := range n.forwarded() {
		n.keep(setTargets, nft.Key(f.To.Addr().AsSlice(), []byte{byte(f.Protocol)}, nft.Port(f.To.Port())), nil, true)
	}
}

func onPort(f config.Forward, field nft.Field, port uint16) nft.Rule {
	return nft.Of(nft.Protocol.Is(byte(f.Protocol)), field.Is(nft.Port(port)...))
}

// forwarding leads forwarded ports to their clients. Besides the uplink, the tunnel
// brings packets for them: hairpins, and those that were held.
func (n *NAT) forwarding(l Layout) []nft.Chain {
	chains := n.inbound()
	if !l.Uplink.IsValid() || len(n.forwarded()) == 0 {
		return chains
	}
	toUplink := n.Dst.Is(l.Uplink.Addr().AsSlice()...)
	forEach := func(then func(config.Forward) nft.Rule) []nft.Rule {
		return each(n.forwarded(), func(f config.Forward) nft.Rule { return nft.Of(onPort(f, nft.DstPort, f.Port), then(f)) })
	}
	return append(chains,
		nft.Chain{Name: "forwarded_ports", Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityNATDest - 2, Type: nftables.ChainTypeNAT, Rules: []nft.Rule{
			nft.Of(toUplink, nft.In.Named(n.settings.Interface), nft.Goto("to_target")),
			nft.Of(toUplink, outbound, n.Src.Within(l.Uplink), nft.Goto("to_target")),
			nft.Of(toUplink, outbound, n.Src.Within(n.Prefix), nft.Goto("turn")),
			nft.Of(toUplink, outbound, nft.Goto("to_target")),
		}},
		nft.Chain{Name: "to_target", Rules: forEach(func(f config.Forward) nft.Rule { return translate(expr.NATTypeDestNAT, f.To.Addr(), f.To.Port()) })},
		// These are hairpins even where allow_private opens the uplink's address.
		nft.Chain{Name: "turn", Rules: forEach(func(config.Forward) nft.Rule { return translate(expr.NATTypeDestNAT, n.mirror, 0) })},
		nft.Chain{Name: "from_mirror", Hook: nftables.ChainHookPostrouting, Priority: *nftables.ChainPriorityNATSource - 3, Type: nftables.ChainTypeNAT, Rules: []nft.Rule{
			nft.Of(n.Src.Is(n.mirror.AsSlice()...), status(statusDNAT), n.toTarget(), translate(expr.NATTypeSourceNAT, n.mostPublic(l), 0)),
		}},
		// A peer that began to send before these rules were in would never get through.
		nft.Chain{Name: "unredirected", Hook: nftables.ChainHookInput, Priority: -1, Rules: forEach(func(config.Forward) nft.Rule {
			return nft.Of(udp, toUplink, nft.In.Named(n.settings.Interface), direction(originalDirection), nft.Goto("stuck"))
		})},
	)
}

// mostPublic is the source that a client sees of a hairpin.
func (n *NAT) mostPublic(l Layout) netip.Addr {
	publics := n.publics(l)
	return publics[max(0, slices.IndexFunc(publics, func(a netip.Addr) bool { return !addr.IsPrivate(a) }))]
}

// inbound admits connections to forwarded ports. The answer to a SYN makes any other
// gateway look for the owner. One to a datagram does so only where the client is not
// settled, so the first datagram waits until it is settled here.
func (n *NAT) inbound() []nft.Chain {
	admit := nft.Goto("admit_inbound")
	return []nft.Chain{
		{Name: "inbound", Rules: []nft.Rule{
			nft.Of(nft.Out.Named(n.settings.Interface), nft.Drop), // the client is not in the mesh
			nft.Of(status(statusConfirmed), nft.Accept),
			nft.Marked(0), // what the tunnel has brought is not outbound
			nft.Of(nft.Opens(), admit),
			nft.Of(tcp, nft.Drop),
			nft.Of(nft.Mapped(mapSettled, n.DstClient), admit),
			// One for the client's own address would not be tracked on its release, so it passes.
			nft.If(n.routed, noStatus(statusDNAT), nft.Once(setNoticed, n.DstClient), n.log(Inbound)),
			nft.If(n.routed, noStatus(statusDNAT), admit),
			nft.Marked(unknownStation),
			nft.Of(nft.Mapped(mapStations, n.DstClient), nft.SetMark),
			nft.Of(metered(nft.Mark, setHolding, heldPerSecond, heldBurst), nft.Goto("hold_inbound")),
			nft.Drop,
		}},
		{Name: "hold_inbound", Rules: append(n.unredirect(), nft.Of(n.log(Inbound), nft.Drop))},
	}
}

// reserving gives a target's own flows its forwarded port, and moves all others off it.
func (n *NAT) reserving(l Layout) []nft.Rule {
	return slices.Concat(
		each(n.forwarded(), func(f config.Forward) nft.Rule {
			return nft.Of(n.Src.Is(f.To.Addr().AsSlice()...), onPort(f, nft.SrcPort, f.To.Port()), translate(expr.NATTypeSourceNAT, l.Uplink.Addr(), f.Port))
		}),
		each(n.forwarded(), func(f config.Forward) nft.Rule {
			return nft.Of(onPort(f, nft.SrcPort, f.Port), n.spare(f.Port).translate(l.Uplink.Addr(), false))
		}),
	)
}

// trespassing drops the first packet of a flow to which the kernel has given a forwarded
// port after all, to avoid a collision. The next one gets another.
func (n *NAT) trespassing(l Layout) []nft.Chain {
	rules := each(n.forwarded(), func(f config.Forward) nft.Rule {
		return nft.Of(onPort(f, nft.SrcPort, f.Port), nft.Ct(expr.CtKeySRC).IsNot(f.To.Addr().AsSlice()...), nft.Drop)
	})
	if len(rules) == 0 {
		return nil
	}
	return []nft.Chain{
		{Name: "reserved", Hook: nftables.ChainHookPostrouting, Priority: beforeMirror - 1, Rules: []nft.Rule{
			nft.Of(outbound, state(expr.CtStateBitNEW), n.Src.Is(l.Uplink.Addr().AsSlice()...), nft.Goto("trespassing")),
		}},
		{Name: "trespassing", Rules: rules},
	}
}
