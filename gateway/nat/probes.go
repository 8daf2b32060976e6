package nat

import (
	"math"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/addr"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/wire"
)

// The labels under which the kernel tells in ProbeGroup how far a probe has come.
const (
	// SentTCP, SentUDP and SentPing are translated, and about to leave by the uplink.
	SentTCP  = "tcp"
	SentUDP  = "udp"
	SentPing = "ping"
	// ReplyArrived is the ping's answer on the uplink, and ReplyPassed the same on its way to a client.
	ReplyArrived = "arrived"
	ReplyPassed  = "passed"
	// QueryDelivered is about to reach the DNS server, and TunnelDelivered the tunnel.
	QueryDelivered  = "query"
	TunnelDelivered = "tunnel"
)

// AllHosts is where a probe of the tunnel is sent, with a TTL of 0. The kernel
// hands that back as if the interface had received it, and sends nothing.
var AllHosts = netip.MustParseAddr("224.0.0.1")

// watchProbes wants the rules that see probes after every other table has had its
// say. All but the ping end there, so they never leave and are never tracked.
func (n *NAT) watchProbes(l Layout) {
	const (
		// beforeConfirm is the last place at which a drop leaves no connection behind.
		beforeConfirm nftables.ChainPriority = math.MaxInt32 - 1
		// afterReverse sees a reply with its translation undone.
		afterReverse nftables.ChainPriority = -99
	)
	seen := func(label string) nft.Rule { return nft.Log(ProbeGroup(n.Family), label) }
	probe, ttl := l.Probe.AsSlice(), nft.Payload(expr.PayloadBaseNetworkHeader, 8, 1)
	reply := nft.Of(n.Dst.Is(probe...), n.echoReply)
	tunnel := n.Family == addr.IPv4 // carries both
	looped := nft.Of(ttl.Is(0), n.Src.Is(l.Self.AsSlice()...), nft.UDPTo(wire.TunnelPort))
	n.kernel.SetTable(nft.Table{TableID: n.table("smesh_probes"), Chains: []nft.Chain{
		{Name: "looped", Hook: nftables.ChainHookPrerouting, Priority: afterGuards - 15, Rules: []nft.Rule{
			nft.If(tunnel, looped, constant(nft.Register, l.Self.AsSlice()), n.setDst),
		}},
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: afterReverse, Rules: []nft.Rule{
			nft.Of(reply, seen(ReplyArrived)),
		}},
		{Name: "input", Hook: nftables.ChainHookInput, Priority: beforeConfirm, Rules: []nft.Rule{
			nft.If(tunnel, looped, seen(TunnelDelivered), nft.Drop),
			nft.Of(n.Src.Is(probe...), nft.UDPTo(DNSPort), seen(QueryDelivered), nft.Drop),
		}},
		{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: beforeConfirm, Rules: []nft.Rule{
			nft.Of(nft.Ct(expr.CtKeySRC).Is(probe...), nft.Goto("probe")),
		}},
		{Name: "probe", Rules: []nft.Rule{
			nft.Of(reply, seen(ReplyPassed)),
			nft.Of(nft.Out.NotNamed(n.settings.Interface), nft.Drop),
			nft.Of(n.Echo, seen(SentPing), nft.Accept),
			nft.Of(tcp, seen(SentTCP)),
			nft.Of(udp, seen(SentUDP)),
			nft.Drop,
		}},
	}})
	n.kernel.DeleteRule(n.probeRule)
	n.probeRule = kernel.Rule{Priority: dataplane.MeshPriority - 1, To: kernel.Host(l.Probe), Table: deadEndTable}
	n.kernel.SetRule(n.probeRule)
}
