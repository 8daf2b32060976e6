// Package nat is the kernel state of a gateway: the nftables rules that
// translate, steer and guard its clients' packets, and the routes to owners.
//
// The rules mark each packet for the uplink or for an owner, and only a mark
// leads anywhere. If someone deletes the rules, packets are therefore dropped
// and not sent under their private addresses.
package nat

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"smesh/gateway/owner"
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

	deadEndTable kernel.Table = 4800

	markPriority    = dataplane.DefaultPriority - 4
	deadEndPriority = dataplane.DefaultPriority + 1
)

// Layout is what the rules depend on beyond the settings.
type Layout struct {
	// Self is the node's address.
	Self netip.Addr
	// Probe is the source of the packets that stand for a client's.
	Probe netip.Addr
	// Uplink is invalid until the uplink has had an address.
	Uplink netip.Prefix
	// Outer is the public address of a router in front of the uplink, if that is known.
	Outer netip.Addr
	MSS   uint16
	// MaxFlows is the limit for one station.
	MaxFlows int
}

// NAT holds the wanted state. It belongs to the goroutine of its kernel.
type NAT struct {
	kernel        *kernel.Kernel
	settings      config.Uplink
	prefix        netip.Prefix
	service       netip.Addr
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
func New(k *kernel.Kernel, plan addr.Plan, settings config.Uplink, access config.Access) *NAT {
	n := &NAT{
		kernel: k, settings: settings, prefix: plan.Prefix(), service: plan.Service(), clientDevices: []string{kernel.TunnelDevice},
		forwards: map[owner.Flow]addr.NodeID{}, roamed: map[netip.Addr]int{},
	}
	if access.Interface != "" {
		n.clientDevices = append(n.clientDevices, dataplane.AccessDevice(access))
	}
	k.Route(settings.Interface)
	raiseTimeouts(k)
	n.listTargets()
	dataplane.Forward(k, plan, settings.Interface)
	k.SetRule(kernel.Rule{Priority: markPriority, Mark: markOut, Table: unix.RT_TABLE_MAIN})
	// The tunnel drops a packet that names no node. A blackhole route would do
	// that too, but would also fail the reverse path check of every reply.
	k.SetRoute(kernel.Route{Table: deadEndTable, To: kernel.Default, Device: kernel.TunnelDevice})
	for _, device := range n.clientDevices {
		k.SetRule(kernel.Rule{Priority: deadEndPriority, In: device, Table: deadEndTable})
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
	n.routeMirror(l.Self)
	n.watchProbes(l)
	before, moved := n.owners, false
	for _, a := range before {
		n.kernel.DeleteRule(ownerRule(a))
		n.kernel.DeleteRoute(ownerRule(a).Table, kernel.Default)
	}
	n.owners = map[addr.NodeID]netip.Addr{}
	for _, g := range members {
		n.owners[g.ID] = g.Address
		moved = moved || before[g.ID].IsValid() && before[g.ID] != g.Address
		rule := ownerRule(g.Address)
		n.kernel.SetRule(rule)
		n.kernel.SetRoute(kernel.Route{Table: rule.Table, To: kernel.Default, Kind: kernel.Tunnelled, Next: g.Address, Source: l.Self})
	}
	if moved {
		for f, id := range n.forwards {
			n.forward(f, id)
		}
	}
}

func ownerRule(node netip.Addr) kernel.Rule {
	low := addr.Uint32(node) & ownerBits
	return kernel.Rule{Priority: markPriority + 1, Mark: markOwner | low, Table: deadEndTable + kernel.Table(low)}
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

// Forwarded counts the flows that go to other gateways.
func (n *NAT) Forwarded() int { return len(n.forwards) }

func (n *NAT) forward(f owner.Flow, id addr.NodeID) {
	set, key := element(f)
	if n.forwards[f] != 0 {
		delete(n.forwards, f)
		n.roamed[f.Client]--
	}
	if to, ok := n.owners[id]; ok {
		n.forwards[f] = id
		n.roamed[f.Client]++
		n.kernel.SetElement(ipv4, set, key, nft.Native(ownerRule(to).Mark))
	} else {
		n.kernel.DeleteElement(ipv4, set, key)
	}
	if n.keep(setRoamed, f.Client.AsSlice(), nil, n.roamed[f.Client] > 0); n.roamed[f.Client] == 0 {
		delete(n.roamed, f.Client)
	}
}

func (n *NAT) keep(set string, key, value []byte, in bool) {
	if in {
		n.kernel.SetElement(ipv4, set, key, value)
	} else {
		n.kernel.DeleteElement(ipv4, set, key)
	}
}
