// Package nat is the kernel state of a gateway: the nftables rules that
// translate, steer and guard its clients' packets, and the routes to owners.
//
// The rules mark each packet for the uplink or for an owner, and only a mark
// leads anywhere. If someone deletes the rules, packets are therefore dropped
// and not sent under their private addresses.
//
// Each family has its own tables, made by the same code in its dialect.
package nat

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"smesh/gateway/owner"
	"smesh/gateway/wired"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

const (
	markOut = 0x4790_0000
	// An owner's mark and table end in the low half of its node address, so a
	// daemon that starts can tell what an earlier run meant.
	markOwner = 0x4791_0000
	ownerBits = 0xffff

	selfTable    kernel.Table = 4799
	deadEndTable kernel.Table = 4800

	markPriority    = dataplane.DefaultPriority - 4
	deadEndPriority = dataplane.DefaultPriority + 1
)

// Layout is what the rules depend on beyond the settings.
type Layout struct {
	// Node is the node's address, and Self the same in the family.
	Node, Self netip.Addr
	// Probe is the source of the packets that stand for a client's.
	Probe netip.Addr
	// Uplink is invalid until the uplink has had an address. Others are its further ones.
	Uplink netip.Prefix
	Others [7]netip.Prefix
	// Outer is the public address of a router in front of the uplink, if that is known.
	Outer netip.Addr
	MSS   uint16
	// MaxFlows is the limit for one station.
	MaxFlows int
}

// NAT holds the wanted state for one family. It belongs to the goroutine of its kernel.
type NAT struct {
	dialect
	kernel   *kernel.Kernel
	settings config.Uplink
	routed   bool
	// nodes holds the node addresses, which are of IPv4 in either family.
	nodes         netip.Prefix
	clientDevices []string

	layout   Layout
	members  []owner.Gateway
	owners   map[addr.NodeID]netip.Addr
	forwards map[owner.Flow]addr.NodeID
	roamed   map[netip.Addr]int

	probeRule kernel.Rule
	detour    Detour
}

// New wants the switches and routes that never change.
func New(k *kernel.Kernel, plan addr.Plan, space addr.Space, settings config.Uplink, access config.Access) *NAT {
	n := &NAT{
		dialect: dialectOf(space), kernel: k, settings: settings, routed: space.Family == addr.IPv6 && settings.IPv6 == config.IPv6Routed,
		nodes: plan.Nodes(), clientDevices: dataplane.ClientDevices(access),
		forwards: map[owner.Flow]addr.NodeID{}, roamed: map[netip.Addr]int{},
	}
	if n.Family == addr.IPv4 {
		k.SetTable(wiredTable())
		k.Route(settings.Interface)
		dataplane.Forward(k, plan, settings.Interface)
	} else if settings.IPv6 != config.IPv6Off {
		dataplane.Forward6(k, plan, settings.Interface)
	}
	raiseTimeouts(k)
	n.listTargets()
	k.SetRule(kernel.Rule{Family: n.Family, Priority: markPriority, Mark: markOut, Table: unix.RT_TABLE_MAIN})
	if n.Family == addr.IPv6 { // a packet keeps its mark on a wired link, whose own header must not follow that
		k.SetRule(kernel.Rule{Priority: markPriority, In: "lo", To: wired.Inside, Table: unix.RT_TABLE_MAIN})
	}
	// The tunnel drops a packet that names no node. A blackhole route would do
	// that too, but would also fail the reverse path check of every reply.
	k.SetRoute(kernel.Route{Table: deadEndTable, To: kernel.DefaultOf(n.Family), Device: kernel.TunnelDevice})
	for _, device := range n.clientDevices {
		k.SetRule(kernel.Rule{Family: n.Family, Priority: deadEndPriority, In: device, Table: deadEndTable})
	}
	return n
}

// Update follows the node's and the uplink's addresses, and the other gateways.
func (n *NAT) Update(l Layout, members []owner.Gateway) {
	if l == n.layout && slices.Equal(members, n.members) {
		return
	}
	n.layout, n.members = l, members
	n.setTables(l)
	n.routeMirror(l)
	n.watchProbes(l)
	if n.Family == addr.IPv6 { // this node's errors about a client's link come back as another router's would
		n.kernel.SetRule(kernel.Rule{Family: n.Family, Priority: deadEndPriority, Mark: dataplane.MarkError, Table: selfTable})
		n.kernel.SetRoute(kernel.Route{Table: selfTable, To: kernel.Default6, Kind: kernel.Tunnelled, Next: l.Node, Source: l.Node})
	}
	before, moved := n.owners, false
	for _, a := range before {
		n.kernel.DeleteRule(n.ownerRule(a))
		n.kernel.DeleteRoute(n.ownerRule(a).Table, kernel.DefaultOf(n.Family))
	}
	n.owners = map[addr.NodeID]netip.Addr{}
	for _, g := range members {
		n.owners[g.ID] = g.Address
		moved = moved || before[g.ID].IsValid() && before[g.ID] != g.Address
		rule := n.ownerRule(g.Address)
		n.kernel.SetRule(rule)
		n.kernel.SetRoute(kernel.Route{Table: rule.Table, To: kernel.DefaultOf(n.Family), Kind: kernel.Tunnelled, Next: g.Address, Source: l.Node})
	}
	if moved {
		for f, id := range n.forwards {
			n.forward(f, id)
		}
	}
}

func (n *NAT) ownerRule(node netip.Addr) kernel.Rule {
	low := addr.Uint32(node) & ownerBits
	return kernel.Rule{Family: n.Family, Priority: markPriority + 1, Mark: markOwner | low, Table: deadEndTable + kernel.Table(low)}
}

// Follow records the ownership machine's changes to the sets.
func (n *NAT) Follow(out owner.Output) {
	for f, id := range out.Forward {
		n.forward(f, id)
	}
	for client, settled := range out.Settled {
		n.keep(mapSettled, client.AsSlice(), nft.Native(markOut), settled)
	}
	for group, pinned := range out.Pinned {
		set, key := element(group)
		n.keep(map[string]string{mapSticky: mapPinned, mapPorts: mapPinnedPorts}[set], key, nft.Native(markOut), pinned)
	}
}

// Routed reports whether flows leave under their clients' own addresses.
func (n *NAT) Routed() bool { return n.routed }

// Forwarded counts the flows that go to other gateways.
func (n *NAT) Forwarded() int { return len(n.forwards) }

func (n *NAT) forward(f owner.Flow, id addr.NodeID) {
	set, key := element(f)
	client := owner.ClientOf(f.Client)
	if n.forwards[f] != 0 {
		delete(n.forwards, f)
		n.roamed[client]--
	}
	if to, ok := n.owners[id]; ok {
		n.forwards[f] = id
		n.roamed[client]++
		n.kernel.SetElement(n.table(tableName), set, key, nft.Native(n.ownerRule(to).Mark))
	} else {
		n.kernel.DeleteElement(n.table(tableName), set, key)
	}
	if n.keep(setRoamed, client.AsSlice(), nil, n.roamed[client] > 0); n.roamed[client] == 0 {
		delete(n.roamed, client)
	}
}

func (n *NAT) keep(set string, key, value []byte, in bool) {
	if in {
		n.kernel.SetElement(n.table(tableName), set, key, value)
	} else {
		n.kernel.DeleteElement(n.table(tableName), set, key)
	}
}
