package nat

import (
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// The kernel keeps a client's port if it can, and gives a port's later flows the
// public port of its earlier ones. But it lets two clients share a public port, and
// then moves one of them as soon as both talk to one peer. This table keeps them apart.
const portsName = "smesh_ports"

const (
	setEndpoints = "endpoints" // clients' ports that have a public one
	setTaken     = "taken"     // those public ports

	// udpTimeout and the next two are the least that RFC 4787, RFC 5382 and RFC 5508 allow.
	udpTimeout        = 2 * time.Minute
	transitoryTimeout = 4 * time.Minute
	queryTimeout      = time.Minute
	// establishedTimeout is far below the kernel's default, which stays.
	establishedTimeout = 2*time.Hour + 4*time.Minute

	firstUserPort = 1024
	// firstSparePort lies above the ports that services commonly listen on.
	firstSparePort = 10000
)

func raiseTimeouts(k *kernel.Kernel) {
	for name, least := range map[string]time.Duration{
		"udp_timeout": udpTimeout, "udp_timeout_stream": udpTimeout, "icmp_timeout": queryTimeout, "icmpv6_timeout": queryTimeout,
		"tcp_timeout_established": establishedTimeout,
		"tcp_timeout_syn_sent":    transitoryTimeout, "tcp_timeout_syn_recv": transitoryTimeout,
		"tcp_timeout_fin_wait": transitoryTimeout, "tcp_timeout_close_wait": transitoryTimeout, "tcp_timeout_last_ack": transitoryTimeout,
	} {
		k.RaiseSwitch(kernel.ConntrackSwitch(name), int(least.Seconds()))
	}
}

// portRange includes both its ends.
type portRange struct{ first, last uint16 }

// spare returns the ports that may stand in for one. Low ones stay low.
func (n *NAT) spare(port uint16) portRange {
	if port < firstUserPort {
		return n.unforwarded(portRange{firstUserPort / 2, firstUserPort - 1})
	}
	return n.unforwarded(portRange{firstSparePort, 0xffff})
}

// unforwarded narrows a range to the larger side of each forwarded port in it.
func (n *NAT) unforwarded(r portRange) portRange {
	for _, f := range n.forwarded() {
		switch {
		case f.Port < r.first || f.Port > r.last || r.first == r.last:
		case f.Port-r.first > r.last-f.Port:
			r.last = f.Port - 1
		default:
			r.first = f.Port + 1
		}
	}
	return r
}

func (r portRange) translate(to netip.Addr, random bool) nft.Rule {
	const firstRegister, lastRegister = nft.Register + 1, nft.Register + 2
	return nft.Of(constant(nft.Register, to.AsSlice()), constant(firstRegister, nft.Port(r.first)), constant(lastRegister, nft.Port(r.last)),
		nft.Rule{&expr.NAT{
			Type: expr.NATTypeSourceNAT, Family: protocolOf(addr.FamilyOf(to)), RegAddrMin: nft.Register,
			RegProtoMin: firstRegister, RegProtoMax: lastRegister, Specified: true, Random: random,
		}})
}

func (n *NAT) portsTable(l Layout) nft.Table {
	memory := func(name string, key nftables.SetDatatype) nftables.Set {
		return nftables.Set{Name: name, KeyType: key, Dynamic: true, HasTimeout: true, Timeout: udpTimeout, Size: 1 << 17}
	}
	t := nft.Table{TableID: n.table(portsName), Lasting: true, Sets: []nftables.Set{
		memory(setEndpoints, n.endpointType()), memory(setTaken, nftables.MustConcatSetType(nftables.TypeInetProto, nftables.TypeInetService)),
	}}
	if !l.Uplink.IsValid() || n.routed {
		return t
	}
	own := l.Uplink.Addr()
	low, high := nft.Of(compare(nft.SrcPort, expr.CmpOpLt, firstUserPort), n.spare(1).translate(own, true)), n.spare(firstUserPort).translate(own, true)
	away := uint16(0xc000)
	if n.settings.Port >= away-1 {
		away = firstSparePort
	}
	note, public := nft.Renew(setEndpoints, n.endpoint()...), []nft.Field{nft.Protocol, nft.SrcPort}
	// UDP renews its entries with each packet. TCP does not, which costs a download nothing.
	renewing := func(more ...nft.Rule) []nft.Rule {
		return []nft.Rule{nft.Of(udp, outbound, nft.Of(more...)), nft.Of(nft.Opens(), outbound, nft.Of(more...))}
	}
	t.Chains = []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: afterNAT, Rules: renewing(status(statusSNAT), note)},
		{
			Name: "translate", Hook: nftables.ChainHookPostrouting, Priority: *nftables.ChainPriorityNATSource - 2, Type: nftables.ChainTypeNAT,
			Rules: append(renewing(nft.Out.Named(n.settings.Interface), nft.Goto("choose")), renewing(n.Dst.Is(n.mirror.AsSlice()...), nft.Goto("choose"))...),
		},
		// What this chain passes over is translated by the gateway's main table.
		{Name: "choose", Rules: append(n.reserving(l),
			// Other gateways must go on finding this one at its own two ports.
			nft.Of(udp, compare(nft.SrcPort, expr.CmpOpGte, n.settings.Port), compare(nft.SrcPort, expr.CmpOpLte, n.settings.Port+1), n.unforwarded(portRange{away, away + 0x3fff}).translate(own, false)),
			nft.Of(nft.Member(setEndpoints, n.endpoint()...), nft.Accept),
			note,
			nft.Of(nft.NotMember(setTaken, public...), nft.Accept),
			nft.Of(udp, low),
			nft.Of(tcp, low),
			nft.Of(udp, high),
			nft.Of(tcp, high),
		)},
		{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: beforeMirror, Rules: renewing(n.Src.Is(l.Uplink.Addr().AsSlice()...), nft.Renew(setTaken, public...))},
	}
	t.Chains = append(t.Chains, n.trespassing(l)...)
	return t
}
