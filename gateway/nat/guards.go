package nat

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/gateway/wired"
	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// translation leads the service address to this node, and flows to the uplink's address.
func (n *NAT) translation(l Layout) []nft.Chain {
	toService := nft.Of(n.Dst.Is(n.Service.AsSlice()...), outbound)
	dns := nft.Of(nft.DstPort.Is(nft.Port(53)...), translate(expr.NATTypeDestNAT, l.Self, DNSPort))
	// Unlike masquerade, a fixed address keeps the flows when the uplink goes
	// down for a moment, and leaves them to be reset when its address changes.
	source := nft.Rule{&expr.Masq{}}
	if l.Uplink.IsValid() {
		source = translate(expr.NATTypeSourceNAT, l.Uplink.Addr(), 0)
	}
	return []nft.Chain{
		{Name: "service", Hook: nftables.ChainHookPrerouting, Priority: *nftables.ChainPriorityNATDest - 1, Type: nftables.ChainTypeNAT, Rules: []nft.Rule{
			nft.Of(toService, udp, dns),
			nft.Of(toService, tcp, dns),
			nft.Of(toService, n.Echo, translate(expr.NATTypeDestNAT, l.Self, 0)),
		}},
		{Name: "translate", Hook: nftables.ChainHookPostrouting, Priority: *nftables.ChainPriorityNATSource - 1, Type: nftables.ChainTypeNAT, Rules: []nft.Rule{
			// A routed flow is bound to its own address, since Anchor drops one that is bound to none.
			nft.If(n.routed, outbound, nft.Out.Named(n.settings.Interface), nft.Load(n.Src), nft.Rule{&expr.NAT{
				Type: expr.NATTypeSourceNAT, Family: protocolOf(n.Family), RegAddrMin: nft.Register,
			}}),
			nft.Of(outbound, nft.Out.Named(n.settings.Interface), source),
			nft.Of(outbound, n.Dst.Is(n.mirror.AsSlice()...), source),
		}},
	}
}

// Anchor keeps the kernel translating its flows while someone has deleted our
// tables. With no NAT chain left it would stop, and answer their replies with resets.
func Anchor() (release func(), err error) {
	return kernel.Anchor(nft.Chain{
		Name: "untranslated", Hook: nftables.ChainHookPostrouting, Priority: afterNAT, Type: nftables.ChainTypeNAT,
		// Only a packet that was marked just before the deletion gets this far.
		Rules: []nft.Rule{nft.Of(outbound, state(expr.CtStateBitNEW), nft.Drop)},
	})
}

// wiredTable keeps the wired links' port inside WireGuard, and their packets out of conntrack.
func wiredTable() nft.Table {
	const beforeReassembly nftables.ChainPriority = -450
	spare := func(device nft.Field) []nft.Rule {
		return []nft.Rule{nft.Of(device.Named(kernel.WireGuardDevice), nft.Protocol.IsNot(unix.IPPROTO_ICMPV6), nft.Notrack)}
	}
	return nft.Table{TableID: nft.TableID{Family: nftables.TableFamilyIPv6, Name: "smesh_wired"}, Chains: []nft.Chain{
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeReassembly, Rules: spare(nft.In)},
		{Name: "output", Hook: nftables.ChainHookOutput, Priority: beforeReassembly, Rules: spare(nft.Out)},
		{Name: "input", Hook: nftables.ChainHookInput, Rules: []nft.Rule{
			nft.Of(nft.UDPTo(wired.LinkPort), nft.In.NotNamed(kernel.WireGuardDevice), nft.Drop),
		}},
	}}
}

// guards keeps clients and the uplink away from this machine, and private
// addresses off the uplink.
func (n *NAT) guards(l Layout) []nft.Chain {
	uplink, offered := n.settings.Interface, nft.Goto("offered")
	// The uplink's own address may lie inside the mesh prefix.
	notOwn := func(f nft.Field) nft.Rule {
		return nft.Of(f.Within(n.Prefix), nft.If(l.Uplink.IsValid(), f.IsNot(l.Uplink.Addr().AsSlice()...)))
	}
	guarded := l.Uplink.IsValid() || n.Family == addr.IPv6
	toDNS := nft.Of(n.Dst.Is(l.Self.AsSlice()...), nft.DstPort.Is(nft.Port(DNSPort)...), nft.Drop)
	return []nft.Chain{
		{Name: "input", Hook: nftables.ChainHookInput, Rules: append(n.fromClients(nft.Goto("client_input")),
			nft.Of(nft.In.Named(uplink), nft.Goto("uplink_input")),
			nft.Of(udp, toDNS),
			nft.Of(tcp, toDNS),
		)},
		{Name: "client_input", Rules: slices.Concat(
			[]nft.Rule{
				nft.Of(n.Src.Is(n.mirror.AsSlice()...), nft.Drop),  // a hairpin that nobody awaits
				nft.Of(n.Src.Is(l.Probe.AsSlice()...), nft.Accept), // which no limit may refuse
				nft.Of(status(statusDNAT), offered),
				nft.Of(direction(replyDirection), notOwn(n.Dst), nft.Accept), // to the machine's own connections through the mesh
				nft.Of(n.Echo, notOwn(n.Dst), offered),                       // the gateway of its /29
			},
			each(n.allowed(), func(p netip.Prefix) nft.Rule { return nft.Of(n.Dst.Within(p), offered) }),
			[]nft.Rule{nft.Drop})},
		{Name: "offered", Rules: []nft.Rule{
			nft.Of(status(statusConfirmed), nft.Accept),
			nft.Of(state(expr.CtStateBitNEW), nft.Goto("admit")),
		}},
		{Name: "uplink_input", Rules: []nft.Rule{
			// A stray segment of a client's connection would draw a reset from this machine.
			nft.Of(tcp, state(expr.CtStateBitINVALID), nft.Drop),
			nft.If(l.Uplink.IsValid(), state(expr.CtStateBitNEW), n.Dst.Is(l.Uplink.Addr().AsSlice()...), nft.Jump("unsolicited")),
			nft.If(l.Uplink.IsValid(), n.Dst.Within(l.Uplink), nft.Accept),
			nft.If(n.routed, state(expr.CtStateBitESTABLISHED), nft.Accept), // the answers to its checks
			nft.If(guarded, n.Dst.Within(n.Prefix), nft.Drop),
		}},
		// A peer's packet may come before the client's first to it. If it were tracked,
		// the client would get another port, and if it were refused, the peer would give up.
		{Name: "unsolicited", Rules: []nft.Rule{nft.Of(listening, nft.Return), nft.Of(udp, nft.Drop), nft.Of(tcp, nft.Drop)}},
		{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: afterNAT, Rules: []nft.Rule{
			nft.Of(nft.Out.Named(uplink), nft.Goto("leaving")),
			nft.If(l.Uplink.IsValid(), n.Dst.Is(n.mirror.AsSlice()...), nft.Goto("mirror")),
		}},
		{Name: "leaving", Rules: []nft.Rule{
			nft.If(guarded && !n.routed, notOwn(n.Src), nft.Count, nft.Drop),
			nft.Of(outbound, status(statusSNAT), nft.Accept), // admitted, so allow_private lists it if it is in the prefix
			nft.If(n.routed, outbound, n.labelled(), nft.Accept),
			nft.Of(n.Dst.Within(n.Prefix), nft.In.Named(uplink), nft.Drop), // a reply to a client that has left
			nft.Of(answering, nft.Accept),
			// One that another node has tunnelled here before our routes are in.
			nft.Of(n.Dst.Within(n.Prefix), nft.In.Named(kernel.TunnelDevice), nft.Drop),
		}},
	}
}
