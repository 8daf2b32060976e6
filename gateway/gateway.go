// Package gateway is the Internet's side of a node. It only joins the parts in the
// packages below it, each of which has its own state, on the node's event loop.
package gateway

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"time"

	"smesh/gateway/conntrack"
	"smesh/gateway/dns"
	"smesh/gateway/exit"
	"smesh/gateway/igmg"
	"smesh/gateway/nat"
	"smesh/gateway/shares"
	"smesh/gateway/uplink"
	"smesh/gateway/web"
	"smesh/gateway/wired"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/node"
	"smesh/shared/node/control"
	"smesh/shared/trust/identity"
	"smesh/shared/wire"
)

type gateway struct {
	node *node.Node
	// sides has IPv6 after IPv4, unless the mesh has none.
	sides   []*side
	uplink  *uplink.Announcer
	wired   *wired.Links
	members *igmg.Members
	dns     *dns.Service
	room    *conntrack.Room
	outer   *nat.Outer
	// limit is the one on flows that the rules have.
	limit int
}

// Start makes a node a gateway.
func Start(n *node.Node) (err error) {
	s, private := n.Settings, n.Identity.Secret("wireguard key")
	g := &gateway{node: n}
	role, err := exit.Start(n.Kernel, n.View(), n.Plan, s)
	if err != nil {
		return err
	}
	resolves := !exit.Blocks(s.Uplink) && (len(s.DHCP.DNS) == 0 || slices.Contains(s.DHCP.DNS, n.Plan.Service()))
	g.dns = dns.Start(n, dns.Config{Resolvers: s.Uplink.Resolvers, Port: nat.DNSPort, DHCP: s.DHCP, Plan: n.Plan, Reaches: s.Reaches, Offered: resolves, Changed: g.update})
	var lines [2]*uplink.Line
	for _, space := range n.Plan.Spaces() {
		side, err := g.startSide(space, resolves)
		if err != nil {
			return err
		}
		g.sides, lines[space.Family] = append(g.sides, side), side.line
	}
	g.warnOfTargets()
	g.room = conntrack.MakeRoom(n, n.Kernel, s.Uplink.MaxFlowsPerClient, g.update, g.sides[addr.IPv4].owners.Evict)
	g.outer = nat.FindOuter(n, s.Uplink, g.update)
	record := wire.Gateway{SigningKey: n.Identity.SigningKey(), WireGuardKey: identity.PublicOf(private), Exit: s.Uplink.Exit, Blocks: exit.Blocks(s.Uplink)}
	g.uplink = uplink.Announce(record, lines[addr.IPv4], lines[addr.IPv6])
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
		for _, side := range g.sides {
			side.owners.FollowMoves(now, change.Clients)
		}
		g.dns.FollowClients(change.Clients)
	})
	control.HandleList(n.Control, control.CommandFlows, g.flows)
	shares.Start(n, n.Kernel, n.Queues, n.Plan, s)
	web.Start(n, s.Web.Listen)
	return nil
}

// update brings everything in step with the mesh and the uplink.
func (g *gateway) update(now time.Time) {
	if !g.node.IsReady() {
		return
	}
	ipv4 := g.sides[addr.IPv4].prober
	findings := uplink.Findings{Reserved: uplink.Reserved(g.node.Settings, g.dns.Upstreams()), Fault: cmp.Or(ipv4.Fault(), g.dns.Fault()), Cut: ipv4.Cut()}
	findings.Needs = g.wired.Needs()
	if g.node.Plan.HasIPv6() {
		findings.Fault6, findings.Cut6 = g.sides[addr.IPv6].prober.Fault(), g.sides[addr.IPv6].prober.Cut()
	}
	g.uplink.Publish(now, findings)
	g.node.Publish(wire.Record{Inlets: g.inlets()})
	g.wired.FollowMesh(now)
	if limit := g.room.Limit(); limit != g.limit {
		g.limit = limit
		nat.Limit(g.node.Kernel, g.node.Plan, limit)
	}
	for _, s := range g.sides {
		g.updateSide(now, s)
	}
}

// flows answers the control command. It runs outside the loop.
func (g *gateway) flows(control.None) (flows []control.Flow, err error) {
	runtime.GC() // so that a long list takes the place of garbage, and does not come on top of it
	for _, s := range g.sides {
		more, err := s.owners.Flows(g.node.Plan)
		if err != nil {
			return nil, err
		}
		if len(flows) == 0 { // a copy of 100,000 would raise the daemon's peak by twice its size
			flows = more
		} else {
			flows = append(flows, more...)
		}
	}
	return flows, nil
}

// warnOfTargets checks what the settings alone cannot: the mesh may have chosen its IPv6 prefix.
func (g *gateway) warnOfTargets() {
	plan, settings := g.node.Plan, g.node.Settings.Uplink
	for _, rule := range settings.Forward {
		switch to := rule.To.Addr(); {
		case to.Is4():
		case !plan.HasIPv6() || settings.IPv6 == config.IPv6Off:
			g.node.Warn("forward6", fmt.Sprintf("%s leads to %s, but IPv6 is off", rule, to), "remove the rule, or set mesh.prefix6 and uplink.ipv6")
		case plan.SubnetOf(to) == 0:
			g.node.Warn("forward6", fmt.Sprintf("%s leads to %s, which no client of %s can have", rule, to, plan.Prefix6()),
				"give it an address in the /64 that `smesh-gateway clients --json` shows for the client")
		}
	}
}
