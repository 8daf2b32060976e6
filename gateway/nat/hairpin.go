package nat

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// A client's packet for the public address is translated like any other, but to
// the mirror. It leaves by the tunnel with its two addresses swapped, and so comes
// back as if from a host on the Internet. Each side of a hairpin is thus an ordinary
// flow, with its own owner and its own count, and is filtered like all others.

// atQuoted is where an ICMP error has the header that it quotes.
const atQuoted = 8

// unmirror gives a held packet the destination that its client chose.
func (n *NAT) unmirror() nft.Rule {
	return nft.Of(nft.Load(nft.Ct(expr.CtKeyDST)), n.setDst) // of the original direction
}

func (n *NAT) routeMirror(l Layout) {
	n.kernel.SetRule(kernel.Rule{Priority: markPriority - 3, To: kernel.Host(n.mirror), Table: deadEndTable})
	n.kernel.SetRoute(kernel.Route{Table: deadEndTable, To: kernel.Host(n.mirror), Kind: kernel.Tunnelled, Next: l.Node, Source: l.Node})
}

func (n *NAT) hairpin(l Layout) []nft.Chain {
	if !l.Uplink.IsValid() {
		return nil
	}
	own, other := l.Uplink.Addr().AsSlice(), n.mirror.AsSlice()
	var turn []nft.Rule
	for _, public := range n.publics(l) {
		// An address that clients may reach is itself, and no hairpin.
		if public != n.Service && !slices.ContainsFunc(n.allowed(), func(p netip.Prefix) bool { return p.Contains(public) }) {
			then := nft.Of(outbound, n.Dst.Is(public.AsSlice()...), n.Src.Within(n.Prefix), translate(expr.NATTypeDestNAT, n.mirror, 0))
			turn = append(turn, nft.Of(udp, then), nft.Of(tcp, then))
		}
	}
	// A swap changes no checksum.
	quote := func(at uint32, a []byte) nft.Rule {
		return nft.Of(constant(nft.Register, a), nft.Rule{&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: nft.Register, Base: expr.PayloadBaseTransportHeader, Offset: atQuoted + at, Len: uint32(len(a)),
		}})
	}
	return []nft.Chain{
		{Name: "hairpin", Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityNATDest + 1, Type: nftables.ChainTypeNAT, Rules: turn},
		{Name: "mirror", Rules: []nft.Rule{
			nft.Of(n.ICMP, state(expr.CtStateBitRELATED), quote(n.atSource, own), quote(n.atTarget(), other)),
			nft.Of(constant(nft.Register, other), n.setSrc, constant(nft.Register, own), n.setDst),
		}},
	}
}
