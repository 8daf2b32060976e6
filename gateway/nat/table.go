package nat

import (
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"smesh/gateway/owner"
	"smesh/gateway/wired"
	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// LogGroup is the nflog group in which the kernel passes packets up, under these labels.
const (
	LogGroup = 4791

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

// DNSPort is where 10.0.0.1:53 leads, so that port 53 stays free for others.
const DNSPort = 4753

const (
	mapSettled     = "settled"      // a client to the uplink's mark
	setRoamed      = "roamed"       // clients with an entry in any of the next five
	mapOwners      = "owners"       // a TCP or UDP flow to its owner's mark
	mapEchoes      = "echoes"       // a ping, likewise
	mapPortless    = "portless"     // a flow of another protocol, likewise
	mapSticky      = "sticky"       // client and host, likewise
	mapPorts       = "ports"        // a client's port, likewise
	mapPinned      = "pinned"       // client and host, to the uplink's mark
	mapPinnedPorts = "pinned_ports" // a client's port, likewise
	setFlows       = "flows"        // counts each station's flows
	setCrowded     = "crowded"      // stations that have lately had a flow refused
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

	// A station with more unknown packets than this is flooding.
	heldPerSecond = 5000
	heldBurst     = 20000

	// bareSegment is the length of a TCP segment with timestamps and no data.
	bareSegment = 52
)

var (
	ipv4 = nft.TableID{Family: nftables.TableFamilyIPv4, Name: "smesh_gateway"}
	ipv6 = nft.TableID{Family: nftables.TableFamilyIPv6, Name: "smesh_gateway"}

	outbound = nft.Mark.Is(nft.Native(markOut)...)
)

func sets() []nftables.Set {
	client := nftables.TypeIPAddr
	hostAnd := func(more ...nftables.SetDatatype) nftables.SetDatatype {
		return nftables.MustConcatSetType(append([]nftables.SetDatatype{client, nftables.TypeIPAddr}, more...)...)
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
		marks(mapPorts, endpointType),
		marks(mapPinnedPorts, endpointType),
		marks(mapStations, client),
		{Name: setTargets, KeyType: endpointType},
		{Name: setReceiving, KeyType: hostAnd(nftables.TypeInetService, nftables.TypeInetService), Dynamic: true, HasTimeout: true, Timeout: owner.DownloadRenewal},
		{Name: setShowing, KeyType: client, Dynamic: true, HasTimeout: true, Timeout: owner.DownloadRenewal},
		{Name: setFlows, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian, Dynamic: true},
		{Name: setCrowded, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian, Dynamic: true, HasTimeout: true, Timeout: time.Minute},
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
			nft.Of(nft.Member(setRoamed, nft.Src), nft.Goto("roamed")),
		}},
		{Name: "roamed", Rules: n.ownedElsewhere(nft.Of(nft.SetMark, nft.Notrack, nft.Accept))},
	}
}

// ownedElsewhere matches the flows of other gateways, with the owner's mark in the register.
func (n *NAT) ownedElsewhere(then nft.Rule) []nft.Rule {
	ports := nft.Of(nft.Mapped(mapOwners, nft.Src, nft.Dst, nft.Protocol, nft.SrcPort, nft.DstPort), then)
	port := nft.Of(nft.Mapped(mapPorts, endpoint...), then)
	return slices.Concat([]nft.Rule{
		nft.Of(tcp, ports),
		nft.Of(udp, ports),
		nft.Of(echo, nft.Mapped(mapEchoes, nft.Src, nft.Dst, echoID.Untyped()), then),
		nft.Of(nft.Mapped(mapPortless, nft.Src, nft.Dst, nft.Protocol), then),
		nft.Of(fromTarget, nft.Return), // it may answer a connection that came in here
		nft.If(n.settings.StickyAddress, nft.Mapped(mapSticky, nft.Src, nft.Dst), then),
	}, unlessPrivate(), []nft.Rule{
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
	connection := []nft.Field{nft.Dst, nft.Src, nft.DstPort, nft.SrcPort}
	return []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Rules: []nft.Rule{
			nft.Of(nft.SYN(), nft.Jump("clamp")),
			nft.Of(udp, outbound, showCalls()),
			nft.If(len(n.members) > 0, tcp, longerThan(bareSegment), nft.In.Named(uplink), nft.NotMember(setReceiving, connection...), nft.Jump("receiving")),
			nft.Of(status(statusSNAT), nft.Accept),
			nft.Of(answering, nft.Accept),
			nft.Of(toTarget, nft.Goto("inbound")),
			nft.Of(outbound, nft.Goto("unknown")),
			nft.Of(nft.In.Named(uplink), nft.Goto("from_uplink")),
		}},
		{Name: "receiving", Rules: []nft.Rule{
			nft.Of(nft.SYN(), nft.Return),
			nft.Of(status(statusSNAT|statusDNAT), nft.Dst.Within(n.prefix), metered(nft.Dst, setShowing, 10, 50), nft.Renew(setReceiving, connection...), nft.Log(LogGroup, Receiving)),
		}},
		{Name: "clamp", Rules: []nft.Rule{
			nft.Of(outbound, nft.ClampMSS(l.MSS), nft.Return),
			nft.Of(nft.In.Named(uplink), nft.Dst.Within(n.prefix), nft.ClampMSS(l.MSS)),
		}},
		{Name: "from_uplink", Rules: []nft.Rule{
			// What the machine forwards on its own account.
			nft.Of(status(statusDNAT), nft.Accept),
			nft.Of(state(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), nft.Accept),
			nft.Drop,
		}},
		{Name: "unknown", Rules: slices.Concat(
			[]nft.Rule{nft.Of(nft.Out.NotNamed(uplink), nft.Dst.IsNot(mirror.AsSlice()...), nft.Drop), nft.Of(nft.Src.Is(l.Probe.AsSlice()...), nft.Accept)},
			each(n.closed(l), func(p netip.Prefix) nft.Rule { return nft.Of(nft.Dst.Within(p), nft.Jump("private")) }),
			[]nft.Rule{
				nft.Of(status(statusConfirmed), nft.Goto("stuck")),
				nft.Of(state(expr.CtStateBitNEW), nft.Src.Within(n.prefix), nft.Goto("new")),
				nft.Of(tcp, nft.Src.Within(n.prefix), hold),
				nft.Of(icmp, nft.Member(setRoamed, nft.Src), hold), // perhaps an error about a flow owned elsewhere
				nft.Drop,
			})},
		{Name: "private", Rules: append(
			each(n.settings.AllowPrivate, func(p netip.Prefix) nft.Rule { return nft.Of(nft.Dst.Within(p), nft.Return) }),
			nft.Of(nft.Dst.Within(n.prefix), nft.Drop), // perhaps a client that is about to be found
			// It may answer a connection from there to another gateway's forwarded port.
			nft.Of(nft.Opens(), prohibit),
			nft.Of(tcp, hold),
			nft.Of(nft.Mapped(mapSettled, nft.Src), prohibit),
			nft.Of(udp, hold),
			prohibit,
		)},
		// A packet can be steered just before a change of the sets, and arrive here
		// just after it: it missed its flow's entry, and finds its client settled.
		{Name: "missed", Rules: n.ownedElsewhere(hold)},
		// The owners are read last, so they are no older than the entry that admits.
		{Name: "settled", Rules: []nft.Rule{nft.Of(nft.Member(setRoamed, nft.Src), nft.Jump("missed")), admit}},
		{Name: "new", Rules: slices.Concat(
			[]nft.Rule{
				nft.Of(tcp, nft.TCPFlags.Masked([]byte{0x02}, []byte{0}), hold),
				nft.Of(nft.Mapped(mapSettled, nft.Src), nft.Goto("settled")),
				nft.Of(nft.Mapped(mapPinned, nft.Src, nft.Dst), nft.Goto("settled")),
				nft.Jump("pinned_port"),
				nft.If(!sticky, nft.Opens(), nft.Once(setNoticed, nft.Src), nft.Log(LogGroup, Passed)),
				nft.If(!sticky, nft.Opens(), admit),
			},
			each(n.settings.ConnectionlessPorts, func(port uint16) nft.Rule { return nft.Of(nft.UDPTo(port), admit) }),
			[]nft.Rule{hold})},
		{Name: "pinned_port", Rules: append(unlessPrivate(), nft.Of(nft.Mapped(mapPinnedPorts, endpoint...), nft.Goto("settled")))},
		{Name: "stuck", Rules: []nft.Rule{nft.Of(nft.Limit(1000, 1000), nft.Log(LogGroup, Stuck)), nft.Drop}},
		{Name: "hold", Rules: []nft.Rule{
			nft.Of(nft.Dst.Is(mirror.AsSlice()...), unmirror),
			nft.Marked(unknownStation),
			nft.Of(nft.Mapped(mapStations, nft.Src), nft.SetMark),
			nft.Of(metered(nft.Mark, setHolding, heldPerSecond, heldBurst), nft.Log(LogGroup, Held)),
			nft.Drop,
		}},
	}
}

// closed lists what clients reach only if the settings allow it.
func (n *NAT) closed(l Layout) []netip.Prefix {
	closed, more := slices.Clone(addr.Private), []netip.Prefix{n.prefix, l.Uplink.Masked()}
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
	n.kernel.SetTable(nft.Table{TableID: ipv4, Sets: sets(), Chains: slices.Concat(n.steering(), n.admission(l), limit(l.MaxFlows), n.translation(l), n.hairpin(l), n.forwarding(l), n.guards(l))})
	n.kernel.SetTable(nft.Table{TableID: ipv6, Chains: []nft.Chain{{Name: "input", Hook: nftables.ChainHookInput, Rules: []nft.Rule{
		nft.Of(nft.UDPTo(wired.LinkPort), nft.In.NotNamed(kernel.WireGuardDevice), nft.Drop),
	}}}})
}
