// Package agent is the clients' side of a router. It joins the access port, the
// radio and the kernel's upcalls to the handoff machine. Client data never comes here.
package agent

import (
	"fmt"
	"net/netip"
	"time"

	"smesh/agent/dhcp"
	"smesh/agent/handoff"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/node"
	"smesh/shared/wire"
)

// refusalMemory is how long a warning of a limit outlasts the last refusal.
const refusalMemory = time.Minute

// events runs f on the handoff machine once the node is ready. It is for the loop.
type events func(now time.Time, f func(*handoff.Machine))

// mesh is what the handoff machine's actions need of the node.
type mesh interface {
	Publish(wire.Record) bool
	Withdraw(addr.MAC)
	Hurry(addr.NodeID)
	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	Count(counter string)
	WarnFor(d time.Duration, name, text, remedy string)
}

// output carries out those actions.
type output struct {
	mesh
	*port
}

// Start makes a node serve the clients on its access interface, if it has one.
func Start(n *node.Node) error {
	s := n.Settings
	if s.Access.Interface == "" {
		return nil
	}
	p := &port{node: n, kernel: n.Kernel, view: n.View(), plan: n.Plan, access: s.Access}
	p.server = dhcp.Server{ID: n.Plan.Service(), DNS: s.DHCP.DNS, Domain: s.DHCP.Domain, LeaseTime: s.DHCP.LeaseTime}
	if s.Access.Mode == config.Steered && s.Access.Heartbeat == config.HeartbeatDHCP {
		p.server.Heartbeat = s.Handoff.IdleInterval
	}
	machine := handoff.New(s, n.Plan, n.View(), output{n, p})
	tick := n.NewDeadline(machine.Tick)
	p.event = func(now time.Time, f func(*handoff.Machine)) {
		if n.IsReady() {
			f(machine)
			tick.Set(now)
		}
	}
	p.mdns = startDiscovery(n, output{n, p})
	if err := p.followInterface(); err != nil {
		return err
	}
	n.OnClose(p.close)
	n.OnInterfaces(func() { n.Report("access", p.followInterface(), "check access.interface") })
	n.OnChange(func(now time.Time, change linkstate.Change) {
		machine.Changed(now, change)
		tick.Set(machine.Tick(now))
	})
	n.Handle(wire.ChannelControlGroup, func(now time.Time, from addr.NodeID, payload []byte) {
		if updates, err := wire.Decode[[]wire.Update](payload); err != nil {
			n.Count("control_malformed")
		} else {
			p.event(now, func(m *handoff.Machine) { m.Updates(now, from, updates) })
		}
	})
	takeUpcalls(n, p.event)
	stations{n, s, p.event}.watch()
	return nil
}

func takeUpcalls(n *node.Node, event events) {
	on := func(label string, take func(m *handoff.Machine, now time.Time, from addr.MAC, src, dst netip.Addr)) {
		n.OnUpcall(label, func(now time.Time, l kernel.Logged) {
			if src, dst := l.Addresses(); src.IsValid() {
				event(now, func(m *handoff.Machine) { take(m, now, l.From, src, dst) })
			}
		})
	}
	sent := func(m *handoff.Machine, now time.Time, from addr.MAC, src, _ netip.Addr) {
		if !m.Sent(now, from, src) {
			n.Count("access_forged_source")
		}
	}
	on(dataplane.UpcallArrival, sent)
	on(dataplane.UpcallStranger, sent)
	on(dataplane.UpcallFromClient, func(m *handoff.Machine, now time.Time, _ addr.MAC, src, _ netip.Addr) { m.Traffic(now, src) })
	on(dataplane.UpcallToClient, func(m *handoff.Machine, now time.Time, _ addr.MAC, _, dst netip.Addr) { m.Traffic(now, dst) })
	on(dataplane.UpcallUnknown, func(m *handoff.Machine, now time.Time, from addr.MAC, _, dst netip.Addr) {
		if !m.Unknown(now, from, dst) {
			n.Count("searches_refused")
		}
	})
}

func (o output) Tell(to addr.NodeID, updates []wire.Update) {
	o.Count("control_group_sent")
	o.Send(to, wire.ChannelControlGroup, wire.Encode(updates))
}

func (o output) Refused(why handoff.Refusal, station addr.MAC) {
	switch why {
	case handoff.Full:
		o.Count("clients_refused")
		o.WarnFor(refusalMemory, "client-limit", "new clients are refused: this router has access.max_clients", "raise it")
	case handoff.Churn:
		o.Count("clients_refused")
		o.WarnFor(refusalMemory, "client-churn", "new clients are refused until they ask again: many MACs have come and not stayed",
			"look for a device that makes up MACs, among the stations of this router")
	case handoff.OverShare:
		o.Count("leases_over_share")
		o.WarnFor(refusalMemory, "client-share", o.describe(station)+" is refused leases: it has too many addresses, or changes them too often",
			"check that device; if it is a repeater with many behind it, make it a router")
	case handoff.NoSubnet:
		o.WarnFor(refusalMemory, "ipv6-full", "new clients get no IPv6: each /64 of mesh.prefix6 is in use", "set a shorter prefix")
	}
}

// describe names a station in a warning.
func (p *port) describe(station addr.MAC) string {
	if lease, ok := p.view.Lease(station); ok && lease.Name != "" {
		return fmt.Sprintf("client %s (%q)", station, lease.Name)
	}
	return "client " + station.String()
}
