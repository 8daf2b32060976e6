package nat

import (
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// The labels under which the kernel passes packets up in LogGroup.
const (
	// Held is a packet that was dropped, for the daemon to release.
	Held = "held"
	// Inbound is held likewise: the first datagram to a forwarded port, as its sender made it.
	Inbound = "inbound"
	// Passed is the copy of a SYN from a client that is not settled.
	Passed = "passed"
	// Refused is a packet that would have opened one flow too many.
	Refused = "refused"
	// Stuck is of a flow that the kernel began to track while our rules were
	// missing, and so will never translate.
	Stuck = "stuck"
	// Receiving is the copy of a segment with data for a client, once in
	// owner.DownloadRenewal for each connection.
	Receiving = "receiving"
)

// DNSPort is where port 53 of the service address leads, so that port 53 stays free for others.
const DNSPort = 4753

const (
	tableName = "smesh_gateway"

	mapSettled     = "settled"      // a client to the uplink's mark
	setRoamed      = "roamed"       // clients with an entry in any of the next five
	mapOwners      = "owners"       // a TCP or UDP flow to its owner's mark
	mapEchoes      = "echoes"       // a ping, likewise
	mapPortless    = "portless"     // a flow of another protocol, likewise
	mapSticky      = "sticky"       // client and host, likewise
	mapPorts       = "ports"        // a client's port, likewise
	mapPinned      = "pinned"       // client and host, to the uplink's mark
	mapPinnedPorts = "pinned_ports" // a client's port, likewise
	setHolding     = "holding"      // meters each station's held packets
	setReceiving   = "receiving"    // connections that have lately been shown as Receiving
	setShowing     = "showing"      // meters those for each client
	setNoticed     = "noticed"      // clients whose SYN was copied a moment ago

	// mapStations leads from a client to the number of its station, which differs in each run.
	mapStations = "stations" + nft.Unnameable

	// afterGuards comes after the node's table, and before conntrack.
	afterGuards nftables.ChainPriority = -290
	// afterNAT sees packets as they will leave.
	afterNAT nftables.ChainPriority = 110
	// beforeMirror sees hairpins so too, which the main table then turns round.
	beforeMirror = afterNAT - 1

	// A station with more unknown packets than this is flooding.
	heldPerSecond = 5000
	heldBurst     = 20000

	// bareSegment is the length of a TCP segment with timestamps and no data.
	bareSegment = 32
)

var outbound = nft.Mark.Is(nft.Native(markOut)...)

func (n *NAT) sets() []nftables.Set {
	client := n.Address
	hostAnd := func(more ...nftables.SetDatatype) nftables.SetDatatype {
		return nftables.MustConcatSetType(append([]nftables.SetDatatype{client, n.Address}, more...)...)
	}
	marks := func(name string, key nftables.SetDatatype) nftables.Set {
		return nftables.Set{Name: name, KeyType: key, IsMap: true, DataType: nftables.TypeMark}
	}
	return []nftables.Set{
		// What admits a flow is a map too. The chains of a deleted table run on for a
		// moment, with its maps empty and its sets whole.
		marks(mapSettled, client),
		marks(mapPinned, hostAnd()),
		{Name: setRoamed, KeyType: client},
		marks(mapOwners, hostAnd(nftables.TypeInetProto, nftables.TypeInetService, nftables.TypeInetService)),
		marks(mapEchoes, hostAnd(nftables.TypeMark)),
		marks(mapPortless, hostAnd(nftables.TypeInetProto)),
		marks(mapSticky, hostAnd()),
		marks(mapPorts, n.endpointType()),
		marks(mapPinnedPorts, n.endpointType()),
		marks(mapStations, client),
		{Name: setTargets, KeyType: n.endpointType()},
		{Name: setReceiving, KeyType: hostAnd(nftables.TypeInetService, nftables.TypeInetService), Dynamic: true, HasTimeout: true, Timeout: owner.DownloadRenewal},
		{Name: setShowing, KeyType: client, Dynamic: true, HasTimeout: true, Timeout: owner.DownloadRenewal},
		{Name: setHolding, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian, Dynamic: true, HasTimeout: true, Timeout: 5 * time.Second},
		{Name: setNoticed, KeyType: client, Dynamic: true, HasTimeout: true, Timeout: 50 * time.Millisecond},
	}
}

// fromClients makes one rule for each device on which clients' packets arrive.
func (n *NAT) fromClients(then nft.Rule) []nft.Rule {
	return each(n.clientDevices, func(device string) nft.Rule { return nft.Of(nft.In.Named(device), then) })
}

// steering marks each packet for the uplink or for its flow's owner.
func (n *NAT) steering() []nft.Chain {
	return []nft.Chain{
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: afterGuards, Rules: n.fromClients(nft.Goto("from_client"))},
		{Name: "from_client", Rules: []nft.Rule{
			nft.Of(state(expr.CtStateBitUNTRACKED), nft.Accept), // for a client, or for another gateway
			nft.Marked(markOut),
			nft.Of(nft.Member(setRoamed, n.SrcClient), nft.Goto("roamed")),
		}},
		{Name: "roamed", Rules: n.ownedElsewhere(nft.Of(nft.SetMark, nft.Notrack, nft.Accept))},
	}
}

// ownedElsewhere matches the flows of other gateways, with the owner's mark in the register.
func (n *NAT) ownedElsewhere(then nft.Rule) []nft.Rule {
	ports := nft.Of(nft.Mapped(mapOwners, n.Src, n.Dst, nft.Protocol, nft.SrcPort, nft.DstPort), then)
	port := nft.Of(nft.Mapped(mapPorts, n.endpoint()...), then)
	return slices.Concat([]nft.Rule{
		nft.Of(tcp, ports),
		nft.Of(udp, ports),
		nft.Of(n.Echo, nft.Mapped(mapEchoes, n.Src, n.Dst, echoID.Untyped()), then),
		nft.Of(nft.Mapped(mapPortless, n.Src, n.Dst, nft.Protocol), then),
		nft.Of(n.fromTarget(), nft.Return), // it may answer a connection that came in here
		nft.If(n.settings.StickyAddress, nft.Mapped(mapSticky, n.Src, n.Dst), then),
	}, n.unlessPrivate(), []nft.Rule{
		nft.Of(udp, port),
		// A query finds the owner for the connection's later segments. So one that
		// began here a moment before the port's entry is not led astray.
		nft.Of(nft.Opens(), port),
	})
}

// admission decides which untranslated packets may start a flow here.
func (n *NAT) admission(l Layout) []nft.Chain {
	uplink, admit, hold := n.settings.Interface, nft.Goto("admit"), nft.Goto("hold")
	sticky := n.settings.StickyAddress // a SYN must then wait to learn its owner
	connection := []nft.Field{n.Dst, n.Src, nft.DstPort, nft.SrcPort}
	return []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Rules: []nft.Rule{
			nft.Of(nft.SYN(), nft.Jump("clamp")),
			nft.Of(udp, outbound, n.showCalls()),
			nft.If(len(n.members) > 0, tcp, n.carries(expr.CmpOpGt, bareSegment), nft.In.Named(uplink), nft.NotMember(setReceiving, connection...), nft.Jump("receiving")),
			nft.Of(status(statusSNAT), nft.Accept),
			nft.If(n.routed, status(statusConfirmed), n.labelled(), nft.Accept),
			nft.Of(answering, nft.Accept),
			nft.Of(status(statusDNAT), n.toTarget(), nft.Goto("inbound")),
			nft.If(n.routed, nft.In.Named(uplink), n.toTarget(), nft.Goto("inbound")),
			nft.Of(outbound, nft.Goto("unknown")),
			nft.Of(nft.In.Named(uplink), nft.Goto("from_uplink")),
		}},
		{Name: "receiving", Rules: []nft.Rule{
			nft.Of(nft.SYN(), nft.Return),
			nft.Of(n.labelled(), n.Dst.Within(n.Prefix), metered(n.DstClient, setShowing, 10, 50), nft.Renew(setReceiving, connection...), n.log(Receiving)),
		}},
		{Name: "clamp", Rules: []nft.Rule{
			nft.Of(outbound, nft.ClampMSS(l.MSS), nft.Return),
			nft.Of(nft.In.Named(uplink), n.Dst.Within(n.Prefix), nft.ClampMSS(l.MSS)),
		}},
		{Name: "from_uplink", Rules: []nft.Rule{
			// What the machine forwards on its own account.
			nft.Of(status(statusDNAT), nft.Accept),
			nft.Of(state(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), nft.Accept),
			// That includes any IPv6 but the mesh's: the kernel forwards it only if the owner has said so.
			nft.Of(nft.If(n.Family == addr.IPv6, n.Dst.Within(n.Prefix)), nft.Drop),
		}},
		{Name: "unknown", Rules: slices.Concat(
			[]nft.Rule{
				nft.Of(nft.Out.NotNamed(uplink), n.Dst.IsNot(n.mirror.AsSlice()...), nft.Drop),
				nft.If(n.Family == addr.IPv6 && !l.Uplink.IsValid(), n.prohibit), // its IPv6 is off, or has only just come
				nft.Of(n.Src.Is(l.Probe.AsSlice()...), nft.Accept),
			},
			each(n.closed(l), func(p netip.Prefix) nft.Rule { return nft.Of(n.Dst.Within(p), nft.Jump("private")) }),
			[]nft.Rule{
				nft.Of(status(statusConfirmed), nft.Goto("stuck")),
				nft.Of(state(expr.CtStateBitNEW), n.Src.Within(n.Prefix), nft.Goto("new")),
				nft.Of(tcp, n.Src.Within(n.Prefix), hold),
				// These may be errors about a flow owned elsewhere, from its client or from a node on the way there.
				nft.Of(n.ICMP, nft.Member(setRoamed, n.SrcClient), hold),
				nft.Of(n.ICMP, n.Src.Within(n.Nodes), hold),
				nft.Drop,
			})},
		{Name: "private", Rules: append(
			each(n.allowed(), func(p netip.Prefix) nft.Rule { return nft.Of(n.Dst.Within(p), nft.Return) }),
			nft.Of(n.Dst.Within(n.Prefix), nft.Drop), // perhaps a client that is about to be found
			// It may answer a connection from there to another gateway's forwarded port.
			nft.Of(nft.Opens(), n.prohibit),
			nft.Of(tcp, hold),
			nft.Of(nft.Mapped(mapSettled, n.SrcClient), n.prohibit),
			nft.Of(udp, hold),
			n.prohibit,
		)},
		// A packet can be steered just before a change of the sets, and arrive here
		// just after it: it missed its flow's entry, and finds its client settled.
		{Name: "missed", Rules: n.ownedElsewhere(hold)},
		// The owners are read last, so they are no older than the entry that admits.
		{Name: "settled", Rules: []nft.Rule{nft.Of(nft.Member(setRoamed, n.SrcClient), nft.Jump("missed")), admit}},
		{Name: "new", Rules: slices.Concat(
			[]nft.Rule{
				nft.Of(tcp, nft.TCPFlags.Masked([]byte{0x02}, []byte{0}), hold),
				nft.Of(nft.Mapped(mapSettled, n.SrcClient), nft.Goto("settled")),
				nft.Of(nft.Mapped(mapPinned, n.Src, n.Dst), nft.Goto("settled")),
				nft.Jump("pinned_port"),
				nft.If(!sticky, nft.Opens(), nft.Once(setNoticed, n.SrcClient), n.log(Passed)),
				nft.If(!sticky, nft.Opens(), admit),
			},
			each(n.settings.ConnectionlessPorts, func(port uint16) nft.Rule { return nft.Of(nft.UDPTo(port), admit) }),
			[]nft.Rule{hold})},
		{Name: "pinned_port", Rules: append(n.unlessPrivate(), nft.Of(nft.Mapped(mapPinnedPorts, n.endpoint()...), nft.Goto("settled")))},
		{Name: "stuck", Rules: []nft.Rule{nft.Of(nft.Limit(1000, 1000), n.log(Stuck)), nft.Drop}},
		{Name: "hold", Rules: []nft.Rule{
			nft.Of(n.Dst.Is(n.mirror.AsSlice()...), n.unmirror()),
			nft.Marked(unknownStation),
			nft.Of(nft.Mapped(mapStations, n.SrcClient), nft.SetMark),
			nft.Of(metered(nft.Mark, setHolding, heldPerSecond, heldBurst), n.log(Held)),
			nft.Drop,
		}},
	}
}

// allowed lists what the settings open in this family.
func (n *NAT) allowed() []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(n.settings.AllowPrivate), func(p netip.Prefix) bool { return !n.Family.Has(p.Addr()) })
}

// closed lists what clients reach only if the settings allow it.
func (n *NAT) closed(l Layout) []netip.Prefix {
	closed, more := slices.Clone(n.Family.Private()), []netip.Prefix{n.Prefix}
	for _, own := range append([]netip.Prefix{l.Uplink}, l.Others[:]...) {
		// DHCPv6 gives a lone address, whose neighbours are in the /64 around it.
		more = append(more, netip.PrefixFrom(own.Addr(), min(own.Bits(), addr.SubnetBits)).Masked())
	}
	for _, public := range n.publics(l) {
		more = append(more, kernel.Host(public))
	}
	for _, p := range more {
		if p.IsValid() && !slices.ContainsFunc(closed, func(wider netip.Prefix) bool { return wider.Bits() <= p.Bits() && wider.Overlaps(p) }) {
			closed = append(closed, p)
		}
	}
	return closed
}

func (n *NAT) setTables(l Layout) {
	n.kernel.SetTable(n.portsTable(l))
	n.kernel.SetTable(nft.Table{
		TableID: n.table(tableName), Sets: n.sets(),
		// A deleted table's chains are unhooked in this order, and translation must not outlast admission.
		Chains: slices.Concat(n.translation(l), n.steering(), n.admission(l), n.labelling(), n.hairpin(l), n.forwarding(l), n.guards(l)),
	})
}
