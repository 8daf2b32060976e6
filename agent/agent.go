// Package agent is the clients' side of a router. It joins the access port, the
// radio and the kernel's upcalls to the handoff machine. Client data never comes here.
package agent

import (
	"fmt"
	"net/netip"
	"time"

	"smesh/agent/caps"
	"smesh/agent/dhcp"
	"smesh/agent/handoff"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/directory"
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
	Directory() *directory.Machine
	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	Count(counter string)
	WarnFor(d time.Duration, name, text, remedy string)
}

// output carries out those actions.
type output struct {
	mesh
	ports
}

// Start makes a node serve the clients on its access interfaces, if it has any.
func Start(n *node.Node) error {
	s := n.Settings
	caps.Start(n, n.Queues, s)
	if !s.Access.Serves() {
		return nil
	}
	server := dhcp.Server{ID: n.Plan.Service(), DNS: s.DHCP.DNS, Domain: s.DHCP.Domain, LeaseTime: s.DHCP.LeaseTime}
	if s.Access.Mode == config.Steered && s.Access.Heartbeat == config.HeartbeatDHCP {
		server.Heartbeat = s.Handoff.IdleInterval
	}
	out := &output{n, ports{view: n.View()}}
	machine := handoff.New(s, n.Plan, n.View(), out)
	tick := n.NewDeadline(machine.Tick)
	event := func(now time.Time, f func(*handoff.Machine)) {
		if n.IsReady() {
			f(machine)
			tick.Set(now)
		}
	}
	mdns := startDiscovery(n, out)
	for _, where := range dataplane.Ports(s.Access) {
		p := &port{Port: where, node: n, directory: n.Directory(), kernel: n.Kernel, view: n.View(), plan: n.Plan, server: server, event: event, mdns: mdns}
		out.all = append(out.all, p)
		n.OnClose(p.close)
		stations{n, s, where, event}.watch()
	}
	if err := out.follow(); err != nil {
		return err
	}
	n.OnInterfaces(func() { n.Report("access", out.follow(), "check access.interface and access.networks") })
	n.OnChange(func(now time.Time, change linkstate.Change) {
		machine.Changed(now, change)
		tick.Set(machine.Tick(now))
	})
	n.Handle(wire.ChannelControlGroup, func(now time.Time, from addr.NodeID, payload []byte) {
		if updates, err := wire.Decode[[]wire.Update](payload); err != nil {
			n.Count("control_malformed")
		} else {
			event(now, func(m *handoff.Machine) { m.Updates(now, from, updates) })
		}
	})
	startRoaming(n)
	takeUpcalls(n, out.ports, event)
	stations{node: n, settings: s, event: event}.overhear()
	return nil
}

func takeUpcalls(n *node.Node, ports ports, event events) {
	on := func(label string, take func(m *handoff.Machine, now time.Time, l kernel.Logged, src, dst netip.Addr)) {
		n.OnUpcall(label, func(now time.Time, l kernel.Logged) {
			if src, dst := l.Addresses(); src.IsValid() {
				event(now, func(m *handoff.Machine) { take(m, now, l, src, dst) })
			}
		})
	}
	sent := func(_ *handoff.Machine, now time.Time, l kernel.Logged, src, _ netip.Addr) {
		if p := ports.withDevice(l.Device); p != nil {
			p.admit(now, l.From, func(_ *handoff.Machine, now time.Time) {
				p.knowing(now, wire.LeaseRequest{Address: src}, func(m *handoff.Machine, now time.Time) {
					if !m.Sent(now, l.From, p.Network, src) {
						n.Count("access_forged_source")
					}
				})
			})
		}
	}
	on(dataplane.UpcallArrival, sent)
	on(dataplane.UpcallStranger, sent)
	on(dataplane.UpcallFromClient, func(m *handoff.Machine, now time.Time, _ kernel.Logged, src, _ netip.Addr) { m.Traffic(now, src) })
	on(dataplane.UpcallToClient, func(m *handoff.Machine, now time.Time, _ kernel.Logged, _, dst netip.Addr) { m.Traffic(now, dst) })
	on(dataplane.UpcallTalk, func(_ *handoff.Machine, now time.Time, l kernel.Logged, _, dst netip.Addr) {
		n.Directory().Talk(now, l.From, dst, func(time.Time) {})
	})
	on(dataplane.UpcallUnknown, func(_ *handoff.Machine, now time.Time, l kernel.Logged, _, dst netip.Addr) {
		n.Directory().Talk(now, l.From, dst, func(now time.Time) {
			event(now, func(m *handoff.Machine) {
				if dst.Is4() && !m.Unknown(now, l.From, dst) {
					n.Count("searches_refused")
				}
			})
		})
	})
}

func (o output) Inquire(now time.Time, a netip.Addr) {
	o.Directory().When(now, wire.LeaseRequest{Address: a}, func(time.Time) {})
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
		o.WarnFor(refusalMemory, "client-share", describe(o.view, station)+" is refused leases: it has too many addresses, or changes them too often",
			"check that device; if it is a repeater with many behind it, make it a router")
	case handoff.Forged:
		o.Count("access_forged_network")
		o.WarnFor(refusalMemory, "client-forged", describe(o.view, station)+" is here, and its MAC is refused on another network",
			"look for a device that copies it, or a cable that joins two networks")
	case handoff.NoSubnet:
		o.WarnFor(refusalMemory, "ipv6-full", "new clients get no IPv6: each /64 of mesh.prefix6 is in use", "set a shorter prefix")
	}
}

// describe names a station in a warning.
func describe(view *linkstate.View, station addr.MAC) string {
	if lease, ok := view.Lease(station); ok && lease.Name != "" {
		return fmt.Sprintf("client %s (%q)", station, lease.Name)
	}
	return "client " + station.String()
}
