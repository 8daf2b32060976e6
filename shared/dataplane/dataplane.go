// Package dataplane turns the view of the mesh into the kernel state that
// forwards client packets: routes to nodes, a route for each data group, the
// default route to a gateway, the placing of new flows, and the nftables rules
// that guard them.
package dataplane

import (
	"net/netip"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
	"smesh/shared/linkstate/choice"
)

// Routing tables of our own leave the machine's routes untouched.
const (
	// MeshTable leads to nodes, their aliases and clients.
	MeshTable kernel.Table = 4790
	// DefaultTable holds the clients' default route.
	DefaultTable kernel.Table = 4791

	// MeshPriority is that of the rules for MeshTable.
	MeshPriority = 4790
	// DefaultPriority is that of the rules for DefaultTable.
	DefaultPriority = 4799
	// LastPriority comes after the main table.
	LastPriority = 32790
)

// Plane is one node's forwarding.
type Plane struct {
	kernel   *kernel.Kernel
	view     *linkstate.View
	plan     addr.Plan
	access   config.Access
	gateway  bool
	ports    []Port
	networks networks
	partial  bool

	self    netip.Addr
	online  netip.Addr // the alias, once the machine has it
	devices []string   // those that carry the node's address
	nodes   nodeRoutes
	// copies is set for good by the first steered router, so that a lost link rebuilds no table.
	copies bool
	// families has IPv6 after IPv4, unless that is off or the node a relay.
	families []*family
	// bridged and barred are the elements of the bridges' sets.
	bridged, barred [][]byte
}

// New wants the devices, switches and rules that do not depend on the mesh.
func New(k *kernel.Kernel, view *linkstate.View, plan addr.Plan, s config.Settings, role config.Role) *Plane {
	p := &Plane{
		kernel: k, view: view, plan: plan, access: s.Access, gateway: role == config.Gateway,
		ports: Ports(s.Access), networks: newNetworks(s), nodes: nodeRoutes{by: map[netip.Addr]*nodeRoute{}},
	}
	for _, space := range plan.Spaces() {
		if space.Family == addr.IPv4 || p.hasClients() {
			p.families = append(p.families, newFamily(space))
		}
	}
	k.SetDevice(kernel.Tunnel())
	p.keepIPv6Off(kernel.TunnelDevice)
	p.route(kernel.TunnelDevice)
	Forward(k, plan, kernel.TunnelDevice)
	p.routeOwn()
	for _, port := range p.ports {
		p.preparePort(port)
	}
	if p.serves() && !p.gateway { // for the reverse path check of a re-tunnelled packet
		k.SetRule(kernel.Rule{Priority: DefaultPriority, In: kernel.TunnelDevice, Table: DefaultTable})
	}
	k.SetElement(ipv4, setBackbone, nft.Name("lo"), nil)
	p.closeGates(s.Uplink.Interface)
	return p
}

func (p *Plane) preparePort(port Port) {
	if p.keepIPv6Off(port.Device); port.Device != port.Interface {
		p.kernel.SetDevice(kernel.VirtualGateway(port.Device, port.Interface))
		p.kernel.SetSwitch(kernel.IPv6Switch(port.Interface, "disable_ipv6"), "1")
	}
	for _, name := range port.names() {
		p.kernel.SetSwitch(kernel.IPv4Switch(name, "arp_ignore"), "8") // the agent alone answers ARP
	}
	if p.isolates(port) {
		p.kernel.IsolatePorts(port.Interface)
	}
	p.route(port.Device)
	Forward(p.kernel, p.plan, port.Device)
	p.kernel.SetRule(kernel.Rule{Priority: DefaultPriority, In: port.Device, Table: DefaultTable})
}

// keepIPv6Off is for a device that carries clients' packets. A first run waits for openIPv6,
// and so drops what the device has learnt as a host.
func (p *Plane) keepIPv6Off(device string) {
	if _, warm := p.kernel.Link(kernel.TunnelDevice); !warm || !p.hasIPv6() {
		p.kernel.SetSwitch(kernel.IPv6Switch(device, "disable_ipv6"), "1")
	}
}

func (p *Plane) hasIPv6() bool { return len(p.families) > 1 }

// AddBackbone makes an interface carry control messages and tunnelled packets.
func (p *Plane) AddBackbone(name string) {
	p.kernel.SetSwitch(kernel.IPv6Switch(name, "disable_ipv6"), "0")
	// The kernel's own three probes would give a neighbour up behind a queue of 3 s.
	p.kernel.SetSwitch(kernel.NeighbourSwitch(name, "ucast_solicit"), "8")
	// Our own probes watch the link, and a neighbour with a new MAC solicits us itself.
	p.kernel.RaiseSwitch(kernel.NeighbourSwitch(name, "base_reachable_time_ms"), 120_000)
	p.kernel.SetAddress(kernel.Address{Device: name, Prefix: netip.PrefixFrom(p.view.Self().ID.LinkLocal(), 64)})
	p.kernel.SetElement(ipv4, setBackbone, nft.Name(name), nil)
	p.kernel.SetElement(ipv6, setBackbone, nft.Name(name), nil)
	p.route(name)
}

// route makes a device forward. It gets the node's address because even a
// loose reverse path check fails on a device that has none.
func (p *Plane) route(device string) {
	p.devices = append(p.devices, device)
	p.kernel.RouteUnchecked(device)
	if p.self.IsValid() {
		p.kernel.SetAddress(kernel.Address{Device: device, Prefix: kernel.Host(p.self)})
	}
}

// SetPartial says whether this node knows only some of the mesh's clients. It is to come before Update.
func (p *Plane) SetPartial(partial bool) { p.partial = partial }

// Update follows a change of the view, and of each family's choice of gateway.
func (p *Plane) Update(change linkstate.Change, gateways, gateways6 choice.Choice) {
	moved := p.readdress()
	if moved || change.Topology {
		p.routeNodes()
	}
	if moved || change.Topology || len(change.Nodes) > 0 {
		for _, f := range p.families {
			p.followGateways(f, addr.Pick(f.Family, gateways, gateways6), gateways.Nearest)
		}
	}
	if !p.hasClients() {
		return
	}
	p.noticeNetworks(change)
	for _, f := range p.families {
		if moved {
			for a := range f.holders {
				p.routeClient(f, a)
			}
		}
		for _, mac := range change.Clients {
			p.followClient(f, mac)
		}
		p.followInlets(f)
	}
}

// followGateways takes a family's choice. DNS is IPv4's gateway's in both, since it needs no IPv6 uplink.
func (p *Plane) followGateways(f *family, gateways choice.Choice, dns addr.NodeID) {
	self := p.view.Self().ID
	p.setTables(f, layout{mtu: p.view.MTU(), self: p.self, translates: gateways.Nearest == self, resolves: dns == self, copies: p.copies})
	if !p.serves() {
		return
	}
	p.setNetworksTable(f)
	p.routeOut(kernel.DefaultOf(f.Family), gateways.Nearest)
	p.placeFlows(f, gateways)
	if f.is6() {
		p.routeOut(kernel.Host(f.Service), dns)
		p.refuseIPv6(gateways.Nearest == 0)
	}
}

// hasClients is false on a relay, which knows nodes and not clients.
func (p *Plane) hasClients() bool { return p.gateway || p.serves() }

func (p *Plane) readdress() bool {
	self := p.view.Self().Address
	if self == p.self {
		return false
	}
	for _, device := range p.devices {
		p.kernel.DeleteAddress(kernel.Address{Device: device, Prefix: kernel.Host(p.self)})
		p.kernel.SetAddress(kernel.Address{Device: device, Prefix: kernel.Host(self)})
	}
	p.kernel.DeleteRule(p.fromSelf())
	if p.hasIPv6() {
		p.kernel.DeleteAddress(p.ownAddress6())
	}
	if p.self = self; p.hasIPv6() {
		p.kernel.SetAddress(p.ownAddress6())
		p.openIPv6()
	}
	p.kernel.SetRule(p.fromSelf())
	return true
}

// routeOut leads clients' packets to a gateway. With none, IPv4 waits for one, and IPv6 gives way to it.
func (p *Plane) routeOut(to netip.Prefix, nearest addr.NodeID) {
	switch gateway := p.view.Peer(nearest); {
	case gateway == nil:
		p.kernel.SetRoute(kernel.Route{Table: DefaultTable, To: to, Kind: addr.Pick(addr.FamilyOf(to.Addr()), kernel.Blackhole, kernel.Unreachable)})
	case gateway == p.view.Self():
		p.kernel.SetRoute(kernel.Route{Table: DefaultTable, To: to, Kind: kernel.Throw})
	default:
		p.tunnel(DefaultTable, to, gateway.Address)
	}
}

func (p *Plane) setMember(table nft.TableID, set string, key []byte, member bool) {
	if member {
		p.kernel.SetElement(table, set, key, nil)
	} else {
		p.kernel.DeleteElement(table, set, key)
	}
}

func (p *Plane) tunnel(table kernel.Table, to netip.Prefix, node netip.Addr) {
	p.kernel.SetRoute(kernel.Route{Table: table, To: to, Kind: kernel.Tunnelled, Next: node, Source: p.self})
}
