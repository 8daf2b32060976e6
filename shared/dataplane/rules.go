package dataplane

import (
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/directory"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// LogGroup is the nflog group of the upcalls.
const LogGroup = 4790

// An upcall is a packet that the kernel shows the daemon, at a bounded rate
// however much traffic there is.
const (
	// UpcallTraffic is a tunnelled packet, once in linkstate.TrafficEvery for each node.
	UpcallTraffic = "traffic"
	// UpcallFromClient and UpcallToClient come once a second for each client with traffic.
	UpcallFromClient = "from"
	UpcallToClient   = "to"
	// UpcallArrival is from a client whose lease is known but that is not served here.
	UpcallArrival = "arrival"
	// UpcallStranger is from a MAC and an address that do not belong together. It is dropped.
	UpcallStranger = "stranger"
	// UpcallTalk is for another client, once in talkEvery.
	UpcallTalk = "talk"
	// UpcallUnknown is for an address that no client is known to have.
	UpcallUnknown = "unknown"
)

var (
	ipv4 = nft.TableID{Family: nftables.TableFamilyIPv4, Name: "smesh"}
	ipv6 = nft.TableID{Family: nftables.TableFamilyIPv6, Name: "smesh"}
)

const (
	setBackbone  = "backbone"  // interfaces
	setNodes     = "nodes"     // reachable nodes' addresses
	setClients   = "clients"   // every leased address
	setLeased    = "leased"    // every lease, as MAC and address
	setServed    = "served"    // those whose data group we are in
	setBlocked   = "blocked"   // the addresses of stations that are shut out
	mapSecond    = "second"    // a client's address to the alias of its second member
	setBusy      = "busy"      // nodes whose traffic has just been noticed
	setActive    = "active"    // clients with traffic in the last second
	setSeeking   = "seeking"   // stations that have just sent to an unknown address
	setTalkedTo  = "talked_to" // clients that ours have lately sent to
	setStrangers = "strangers" // those that have just sent from one that is not theirs

	// beforeRaw puts our guards ahead of conntrack and of the gateway's table.
	beforeRaw nftables.ChainPriority = -310
	// beforeFilter lets us see packets that a firewall will drop.
	beforeFilter nftables.ChainPriority = -10

	talkEvery = directory.WantFor / 3

	dhcpServerPort = 67
	echoRequest    = 8
)

// layout is what the rules depend on beyond the settings.
type layout struct {
	mtu  int
	self netip.Addr
	// translates and resolves say that this node is its own clients' gateway, and their DNS server.
	translates, resolves bool
	// copies says that a client may have two routers at once.
	copies bool
}

var backbone = interfaces(setBackbone)

// maxInterfaces is stated, because that gets a plain hash table, which is quicker than one that grows.
const maxInterfaces = 1024

func interfaces(name string) nftables.Set {
	return nftables.Set{Name: name, KeyType: nftables.TypeIFName, KeyByteOrder: binaryutil.NativeEndian, Size: maxInterfaces}
}

// closeGates wants nothing forwarded from our interfaces, until the mesh is known.
func (p *Plane) closeGates(uplink string) {
	// Conntrack may remember an earlier run's flows, whose replies have no route yet but the default one.
	bounced := nft.If(p.gateway, nft.In.Named(uplink), nft.Out.Named(uplink), nft.Drop)
	p.kernel.SetTable(nft.Table{TableID: ipv4, Sets: []nftables.Set{backbone}, Chains: []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeFilter, Rules: slices.Concat(
			[]nft.Rule{nft.Of(nft.Member(setBackbone, nft.In), nft.Drop), bounced}, p.onPorts(nft.In, nft.Drop), p.beneathPorts(nft.Drop))},
	}})
	// This one stays on a node that carries no IPv6 for clients.
	p.kernel.SetTable(nft.Table{TableID: ipv6, Sets: []nftables.Set{backbone}, Chains: []nft.Chain{
		{Name: "input", Hook: nftables.ChainHookInput, Priority: beforeFilter, Rules: closedPorts(addr.IPv6)},
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeFilter, Rules: []nft.Rule{nft.If(p.plan.HasIPv6(), bounced)}},
	}})
}

func (p *Plane) setTables(f *family, l layout) {
	if l == f.layout {
		return
	}
	f.layout = l
	table := nft.Table{TableID: f.table, Sets: f.sets(), Chains: slices.Concat(p.hookChains(f), p.accessChains(f))}
	if f.is4() {
		nodes := nftables.Set{Name: setNodes, KeyType: nftables.TypeIPAddr, Size: 2 * linkstate.MaxNodes}
		table.Sets = slices.Concat(table.Sets, []nftables.Set{nodes, heard, pinged, f.recent(setBusy, linkstate.TrafficEvery)}, onLinkSets())
		table.Chains = slices.Concat(table.Chains, p.backboneChains(), p.ownChains(), p.onLinkChains())
	} else {
		table.Sets = append(table.Sets, interfaces(setCutOff))
		table.Chains = append(table.Chains, p.chains6(f)...)
	}
	p.kernel.SetTable(table)
}

func (f *family) recent(name string, timeout time.Duration) nftables.Set {
	return nftables.Set{Name: name, KeyType: f.Address, Dynamic: true, HasTimeout: true, Timeout: timeout}
}

// share keeps one station from using up a limit on upcalls.
func share(name string, every time.Duration) nftables.Set {
	return nftables.Set{Name: name, KeyType: nftables.TypeEtherAddr, Dynamic: true, HasTimeout: true, Timeout: every, Size: 4096}
}

func (f *family) sets() []nftables.Set {
	station := nftables.MustConcatSetType(nftables.TypeEtherAddr, f.Address)
	return []nftables.Set{
		backbone, f.recent(setActive, time.Second), share(setStrangers, time.Second/20),
		f.recent(setTalkedTo, talkEvery), share(setSeeking, time.Second/4),
		{Name: setClients, KeyType: f.Address},
		{Name: setBlocked, KeyType: f.Address},
		{Name: setLeased, KeyType: station},
		{Name: setServed, KeyType: station},
		{Name: mapSecond, KeyType: f.Address, IsMap: true, DataType: f.Address},
	}
}

func upcall(label string) nft.Rule { return nft.Log(LogGroup, label) }

var showStranger = nft.Of(nft.Once(setStrangers, nft.EtherSrc), nft.Limit(100, 50), upcall(UpcallStranger))

// toNode matches IPv4 for a node. The prefix spares other packets the lookup, and
// the set spares an uplink that lies within the prefix.
func (p *Plane) toNode() nft.Rule {
	return nft.Of(nft.Dst.Within(p.plan.Nodes()), nft.Member(setNodes, nft.Dst))
}

// backboneChains are for what passes between nodes, which is IPv4 whatever it carries.
func (p *Plane) backboneChains() []nft.Chain {
	traffic := nft.Of(nft.UDPTo(wire.TunnelPort), nft.Once(setBusy, nft.Dst), upcall(UpcallTraffic))
	return []nft.Chain{
		{Name: "to_node", Rules: []nft.Rule{
			nft.Of(nft.NotMember(setBackbone, nft.In), nft.Drop),
			nft.Of(tcp, nft.Goto("login")),
			nft.Of(nft.Notrack, traffic),
			noteSender,
		}},
		p.loginChain(),
		{Name: "output", Hook: nftables.ChainHookOutput, Priority: beforeRaw, Rules: []nft.Rule{
			nft.Of(p.toNode(), nft.Goto("from_self")),
		}},
		{Name: "from_self", Rules: []nft.Rule{nft.Of(tcp, nft.Accept), nft.Of(nft.Notrack, traffic), keepClass, hasClass6}},
		keepClass6(),
	}
}

func (p *Plane) hookChains(f *family) []nft.Chain {
	notBeneath := p.beneathPorts(nft.Drop)
	notToLinkLocal := when(f.is6(), p.onPorts(nft.In, f.Dst.Within(linkLocal), nft.Drop))
	return []nft.Chain{
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeRaw, Rules: slices.Concat(
			p.onPorts(nft.In, nft.Goto("from_client")),
			[]nft.Rule{
				nft.If(f.is4(), p.toNode(), nft.Goto("to_node")),
				nft.Of(nft.In.Named(kernel.TunnelDevice), nft.Goto("from_tunnel")),
			},
			p.beneathPorts(nft.Goto("from_client")))}, // see Port.names
		{Name: "from_tunnel", Rules: []nft.Rule{
			nft.Of(nft.Member(setBlocked, f.SrcClient), nft.Drop), // its router may be too old to know
			nft.Of(f.Dst.Within(f.Prefix), nft.Member(setClients, f.DstClient), nft.Notrack, nft.Accept),
			nft.If(f.is4(), p.toAlias(), nft.Accept),
			nft.If(!p.gateway, nft.Drop),
		}},
		{Name: "input", Hook: nftables.ChainHookInput, Priority: beforeFilter, Rules: slices.Concat(
			[]nft.Rule{nft.If(f.is4(), p.toNode(), nft.Accept)}, // prerouting has seen where it came from
			closedPorts(f.Family),
			notBeneath,
			[]nft.Rule{nft.If(f.is4(), p.toAlias(), nft.Opens(), nft.Drop)},
			notToLinkLocal,
			when(f.is6(), p.onPorts(nft.In, f.Dst.Within(multicast), nft.Drop)),
			// A gateway's own table decides what else its clients may reach.
			when(!p.gateway, p.onPorts(nft.In, nft.Jump("from_client_input"))))},
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeFilter, Rules: slices.Concat(
			when(f.is4(), []nft.Rule{nft.Of(p.toNode(), nft.Accept), nft.Of(nft.Member(setBackbone, nft.In), nft.Drop)}),
			notToLinkLocal,
			when(f.is4(), notBeneath),
			when(p.watchesTraffic(), p.onPorts(nft.Out, nft.Once(setActive, f.DstClient), upcall(UpcallToClient))),
			// Copies are made where a packet enters the mesh, and only there.
			[]nft.Rule{nft.If(f.layout.copies, nft.In.NotNamed(kernel.TunnelDevice), nft.Mapped(mapSecond, f.DstClient), nft.Dup)})},
	}
}

// closedPorts guards the daemon's own. In IPv6, neighbours reach it on their links.
func closedPorts(f addr.Family) []nft.Rule {
	return append(addr.Pick(f, nil, noLinkLocalLogin()),
		nft.Of(nft.UDPTo(wire.TunnelPort), nft.Drop),
		nft.Of(nft.UDPTo(wire.ControlPort), nft.If(f == addr.IPv6, nft.NotMember(setBackbone, nft.In)), nft.Drop),
	)
}

// watchesTraffic is true in the modes that probe a client faster while it has some.
func (p *Plane) watchesTraffic() bool { return p.access.Mode != config.Associated }

func (p *Plane) accessChains(f *family) []nft.Chain {
	if !p.serves() {
		return nil
	}
	leased, toClient := nft.Member(setLeased, nft.EtherSrc, f.SrcClient), nft.Member(setClients, f.DstClient)
	notService, forAgent := f.Dst.IsNot(f.Service.AsSlice()...), nft.Of(nft.Notrack, nft.Accept)
	// An IPv6 address may be left over from an earlier prefix, and its client must be told so.
	plausible := addr.Pick(f.Family, f.Src.Within(f.Prefix), f.Src.Outside(linkLocal))
	return []nft.Chain{
		{Name: "from_client", Rules: []nft.Rule{
			// The agent's packet socket may come after this hook, on a bridge.
			nft.If(f.is6(), f.Dst.Within(linkLocal), forAgent),
			nft.If(f.is6(), f.Dst.Within(multicast), forAgent),
			nft.Of(nft.Member(setServed, nft.EtherSrc, f.SrcClient), nft.Goto("admitted")),
			nft.Of(leased, nft.Limit(1000, 200), upcall(UpcallArrival)),
			nft.Of(leased, nft.Goto("admitted")),
			nft.If(f.is4(), nft.Dst.Is(255, 255, 255, 255), nft.UDPTo(dhcpServerPort), forAgent),
			nft.Of(plausible, showStranger),
			nft.Drop,
		}},
		{Name: "admitted", Rules: []nft.Rule{
			nft.If(p.watchesTraffic(), nft.Once(setActive, f.SrcClient), upcall(UpcallFromClient)),
			nft.If(f.is4(), f.Dst.Within(f.Prefix), onLinkQueries),
			nft.Of(f.Dst.Within(f.Prefix), nft.Jump("within_mesh")),
			nft.If(f.is6(), nft.Opens(), nft.Member(setCutOff, nft.In), nft.Reset),
			nft.If(!f.layout.translates, nft.Notrack),
		}},
		{Name: "within_mesh", Rules: []nft.Rule{
			nft.Of(f.Dst.Within(f.Nodes), notService, nft.Drop),
			nft.If(p.access.Isolate, toClient, nft.Drop),
			nft.Of(nft.SYN(), nft.ClampMSS(uint16(f.layout.mtu-wire.TunnelOverhead-f.headers()))),
			nft.Of(toClient, nft.Once(setTalkedTo, f.DstClient), upcall(UpcallTalk)),
			nft.Of(toClient, nft.Notrack, nft.Accept),
			nft.Of(notService, nft.Once(setSeeking, nft.EtherSrc), nft.Limit(50, 10), upcall(UpcallUnknown)),
			nft.If(f.is6(), notService, nft.Drop),
			nft.If(f.is6(), nft.If(!f.layout.resolves, nft.Notrack), nft.Accept),
		}},
		{Name: "from_client_input", Rules: []nft.Rule{
			nft.Of(f.Dst.Within(f.Prefix), f.Echo, nft.Accept),
			nft.Drop,
		}},
	}
}
