// Package gateway is the Internet's side of a node. It only joins the parts in the
// packages below it, each of which has its own state, on the node's event loop.
package gateway

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"smesh/gateway/conntrack"
	"smesh/gateway/dns"
	"smesh/gateway/exit"
	"smesh/gateway/igmg"
	"smesh/gateway/nat"
	"smesh/gateway/ownership"
	"smesh/gateway/probe"
	"smesh/gateway/uplink"
	"smesh/gateway/web"
	"smesh/gateway/wired"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/node"
	"smesh/shared/node/control"
	"smesh/shared/trust/identity"
	"smesh/shared/wire"
)

type gateway struct {
	node    *node.Node
	uplink  *uplink.Announcer
	wired   *wired.Links
	members *igmg.Members
	owners  *ownership.Service
	dns     *dns.Service
	room    *conntrack.Room
	outer   *nat.Outer
	prober  *probe.Prober
	nat     *nat.NAT
	layout  nat.Layout
}

// Start makes a node a gateway.
func Start(n *node.Node) (err error) {
	s, private := n.Settings, n.Identity.Secret("wireguard key")
	g := &gateway{node: n, nat: nat.New(n.Kernel, n.Plan, s.Uplink, s.Access)}
	role, err := exit.Start(n.Kernel, n.View(), n.Plan, s)
	if err != nil {
		return err
	}
	var service netip.Addr
	if !exit.Blocks(s.Uplink) && (len(s.DHCP.DNS) == 0 || slices.Contains(s.DHCP.DNS, n.Plan.Service())) {
		service = n.Plan.Service()
	}
	g.dns = dns.Start(n, dns.Config{Resolvers: s.Uplink.Resolvers, Port: nat.DNSPort, Offered: service.IsValid(), Changed: g.update})
	if g.owners, err = ownership.Start(n, s, n.Plan, g.nat); err != nil {
		return err
	}
	g.room = conntrack.MakeRoom(n, n.Kernel, s.Uplink.MaxFlowsPerClient, g.update, g.owners.Evict)
	g.outer = nat.FindOuter(n, s.Uplink, g.update)
	record := wire.Gateway{SigningKey: n.Identity.SigningKey(), WireGuardKey: identity.PublicOf(private), Exit: s.Uplink.Exit, Blocks: exit.Blocks(s.Uplink)}
	if g.uplink, err = uplink.Start(n, s.Uplink, record, g.update, func() { g.owners.GiveUp(netip.Addr{}) }); err != nil {
		return err
	}
	g.prober, err = probe.Start(n, probe.Config{Uplink: s.Uplink.Interface, Service: service, Link: n.Kernel.Link, Targets: g.uplink.Targets, Changed: g.update})
	if err != nil {
		return err
	}
	if g.members, err = igmg.Watch(n, g.update); err != nil {
		return err
	}
	if g.wired, err = wired.Start(n, s, n.Log, private, n.Keys, g.uplink.MTU, g.update); err != nil {
		return err
	}
	if release, err := nat.Anchor(); err != nil {
		n.Log.Warn("a flush of the nftables rules would reset running connections", "error", err)
	} else {
		n.OnClose(release)
	}
	n.Kernel.SetDevice(kernel.Device{Name: "lo"}) // released packets need it up
	n.OnUpcall(nat.UpcallCall, func(time.Time, kernel.Logged) { g.uplink.HeardCall() })
	n.OnChange(func(now time.Time, change linkstate.Change) {
		if change.Topology || len(change.Nodes) > 0 {
			g.update(now)
		}
		role.Follow(change)
		g.owners.FollowMoves(now, change.Clients)
		g.dns.FollowClients(change.Clients)
	})
	control.HandleList(n.Control, control.CommandFlows, g.owners.Flows)
	web.Start(n, s.Web.Listen)
	return nil
}

// update brings everything in step with the mesh and the uplink.
func (g *gateway) update(now time.Time) {
	view := g.node.View()
	if !g.node.IsReady() {
		return
	}
	g.uplink.Publish(now, uplink.Findings{
		Reserved: uplink.Reserved(g.node.Settings, g.dns.Upstreams()), Fault: cmp.Or(g.prober.Fault(), g.dns.Fault()), Cut: g.prober.Cut(),
	})
	g.wired.FollowMesh(now)
	before := g.layout
	g.layout = nat.Layout{Self: view.Self().Address, Uplink: g.uplink.Address(), Outer: g.outer.Address(), MSS: g.mss(), MaxFlows: g.room.Limit()}
	g.layout.Probe = g.node.Plan.Probe()
	if public := g.layout.Uplink.Addr(); public != before.Uplink.Addr() && public.IsValid() {
		if exit.Blocks(g.node.Settings.Uplink) { // no flow of an earlier run may go on
			public = netip.Addr{}
		}
		g.owners.GiveUp(public)
	}
	g.owners.Update(now, g.layout, g.members.Contacts())
	var detour nat.Detour
	if nextHop, needed := g.uplink.Detour(); needed {
		detour = nat.Detour{Address: g.layout.Uplink, NextHop: nextHop}
	}
	g.nat.Take(detour)
	g.prober.Follow(g.layout)
	g.dns.ServeAt(g.layout.Self)
}

// mss fits the worst path that a flow may take after its client has moved.
func (g *gateway) mss() uint16 {
	const headers = 40
	backbone := min(g.node.View().MTU(), g.wired.MTU())
	return uint16(min(backbone-wire.TunnelOverhead, g.uplink.MTU()) - headers)
}
