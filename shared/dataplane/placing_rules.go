package dataplane

import (
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/kernel/nft"
)

// This file has the table that gives each flow a mark at its first packet, and the
// same mark ever after. The mark 0 stands for whichever gateway is the nearest.

const (
	mapConnections = "connections" // a client's TCP port to its mark
	mapStreams     = "streams"     // its UDP port, likewise
	mapHosts       = "hosts"       // client and host to their mark: for pings, and for all if gateways are sticky
	mapRelief      = "relief"      // a protocol to the mark for its new flows
	setOwners      = "owners"      // marks of the gateways that keep their flows
	setOpen        = "open"        // those to which packets are sent at present
	setResidents   = "residents"   // clients whose flows have all had time to be seen
	setUnplaced    = "unplaced"    // clients with a flow that found its map full

	// afterGuards sees only admitted packets, and comes before the gateway's table.
	afterGuards = beforeRaw + 10

	// flowTimeout is conntrack's for UDP, so a flow is not forgotten before it has ended.
	// TCP that idles for longer goes by the nearest gateway, which forwards it.
	flowTimeout = 2 * time.Minute
	pingTimeout = 10 * time.Second
	// maxRemembered entries of one map take about 2 MB.
	maxRemembered = 1 << 14

	dnsPort = 53
)

var (
	tcp = nft.Protocol.Is(unix.IPPROTO_TCP)
	udp = nft.Protocol.Is(unix.IPPROTO_UDP)

	// Asking conntrack anything makes the kernel join fragments before our chains,
	// which they need, since only the first has the ports.
	tracked = nft.Ct(expr.CtKeySTATE).Masked(nft.Native(expr.CtStateBitUNTRACKED), nft.Native(0))

	markForRelief = nft.Of(nft.Mapped(mapRelief, nft.Protocol), nft.SetMark)
)

type memoryKey struct {
	fields []nft.Field
	types  []nftables.SetDatatype
}

// memoryKeys send all flows from one port one way, so that every peer sees the address that a
// STUN server saw. nft(8) cannot load a rule that remembers more than 16 bytes, so in IPv6 a
// client is the end of its /64, and all clients take one way to a host.
func (f *family) memoryKeys() (flow, host memoryKey) {
	type types = []nftables.SetDatatype
	if f.is4() {
		return memoryKey{[]nft.Field{f.Src, nft.SrcPort}, types{f.Address, nftables.TypeInetService}},
			memoryKey{[]nft.Field{f.Src, f.Dst}, types{f.Address, f.Address}}
	}
	subnet := nft.Payload(expr.PayloadBaseNetworkHeader, 12, 4).Untyped()
	return memoryKey{[]nft.Field{nft.Protocol, subnet, nft.SrcPort}, types{nftables.TypeInetProto, nftables.TypeMark, nftables.TypeInetService}},
		memoryKey{[]nft.Field{f.Dst}, types{f.Address}}
}

func (f *family) balanceSets() []nftables.Set {
	address := f.Address
	flow, host := f.memoryKeys()
	memory := func(name string, key memoryKey) nftables.Set {
		return nftables.Set{
			Name: name, KeyType: nftables.MustConcatSetType(key.types...),
			IsMap: true, DataType: nftables.TypeMark, Dynamic: true, HasTimeout: true, Size: maxRemembered,
		}
	}
	return []nftables.Set{
		memory(mapConnections, flow), memory(mapStreams, flow), memory(mapHosts, host),
		{Name: mapRelief, KeyType: nftables.TypeInetProto, IsMap: true, DataType: nftables.TypeMark},
		{Name: setOwners, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian},
		{Name: setOpen, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian},
		{Name: setResidents, KeyType: address},
		{Name: setUnplaced, KeyType: address, Dynamic: true, HasTimeout: true, Timeout: settlingSweeps * time.Second},
	}
}

// balanceTable places whole hosts rather than flows if byHost is set.
func (p *Plane) balanceTable(f *family, byHost bool) nft.Table {
	hostTimeout := pingTimeout
	if byHost {
		hostTimeout = flowTimeout
	}
	var private []nft.Rule // each means something else behind each uplink
	for _, prefix := range f.Family.Private() {
		private = append(private, nft.Of(f.Dst.Within(prefix), nft.Accept))
	}
	flow, host := f.memoryKeys()
	toService := f.Dst.Is(f.Service.AsSlice()...)
	return nft.Table{TableID: f.balance, Lasting: true, Sets: f.balanceSets(), Chains: slices.Concat(
		[]nft.Chain{
			{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: afterGuards, Rules: p.onPorts(nft.In, nft.Goto("from_client"))},
			{Name: "from_client", Rules: []nft.Rule{
				// Each query is a flow of its own, and not worth an entry.
				nft.If(f.is4(), toService, nft.UDPTo(dnsPort), markForRelief, nft.Goto("steer")),
				nft.Of(f.Dst.Within(f.Prefix), nft.Accept),
				nft.Jump("private"),
				nft.If(byHost, nft.Goto(mapHosts)),
				nft.Of(tcp, nft.Goto(mapConnections)),
				nft.Of(udp, nft.Goto(mapStreams)),
				nft.Of(f.Echo, nft.Goto(mapHosts)),
			}},
			{Name: "steer", Rules: []nft.Rule{
				nft.Of(nft.NotMember(setOpen, nft.Mark), nft.Marked(0), nft.Accept),
				nft.Of(tracked, nft.Notrack),
			}},
			{Name: "private", Rules: private},
			f.newFlows(byHost),
		},
		f.remembering(mapConnections, flowTimeout, flow.fields),
		f.remembering(mapStreams, flowTimeout, flow.fields),
		f.remembering(mapHosts, hostTimeout, host.fields),
	)}
}

// newFlows marks a packet that is in no map for the relief, if it surely starts a flow.
func (f *family) newFlows(byHost bool) nft.Chain {
	rules := []nft.Rule{nft.Marked(0), nft.Of(nft.Member(setUnplaced, f.SrcClient), nft.Return)}
	resident := nft.Member(setResidents, f.SrcClient)
	return nft.Chain{Name: "new", Rules: append(rules,
		nft.Of(nft.Opens(), nft.If(byHost, resident), markForRelief),
		nft.Of(nft.Protocol.IsNot(unix.IPPROTO_TCP), resident, markForRelief),
	)}
}

// remembering returns the chains around one map. The first has the map's name.
func (f *family) remembering(set string, timeout time.Duration, key []nft.Field) []nft.Chain {
	known := "known_" + set
	keep := []nft.Rule{
		nft.Of(nft.RememberMark(set, timeout, key...), nft.Goto("steer")),
		// The flow must not pass for a new one when there is room again.
		nft.Note(setUnplaced, f.SrcClient),
		nft.Marked(0),
	}
	orphaned := nft.Of(nft.Mark.IsNot(nft.Native(0)...), nft.NotMember(setOwners, nft.Mark))
	return []nft.Chain{
		{Name: set, Rules: append([]nft.Rule{nft.Of(nft.Mapped(set, key...), nft.SetMark, nft.Goto(known)), nft.Jump("new")}, keep...)},
		{Name: known, Rules: append([]nft.Rule{nft.Of(orphaned, nft.ForgetMark(set, key...), nft.Marked(0))}, keep...)},
	}
}
