// Package agent is the clients' side of a router. It feeds the frames of the
// access interface, the kernel's notices and the radio's news to the handoff
// machine, and sends the ARP and DHCP frames that result. Client data never
// comes here.
package agent

import (
	"net/netip"
	"time"

	"smesh/agent/dhcp"
	"smesh/agent/handoff"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/control"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/node"
	"smesh/shared/wire"
)

const (
	fullWarning  = "client-limit"
	floodWarning = "access-flood"
	// refusalMemory is how long after the last refusal those warnings stay.
	refusalMemory = time.Minute
)

type agent struct {
	*node.Node
	machine *handoff.Machine
	server  dhcp.Server
	port    *port
	tick    *node.Timer
	calm    *node.Timer
}

// New returns the service for a node that has an access interface.
func New() node.Service { return &agent{} }

func (a *agent) Start(n *node.Node) error {
	a.Node = n
	s := n.Settings
	a.machine = handoff.New(s, n.Plan, n.View(), a)
	a.server = dhcp.Server{ID: n.Plan.Service(), DNS: s.DHCP.DNS, LeaseTime: s.DHCP.LeaseTime}
	if s.Access.Mode == config.Steered && s.Access.Heartbeat == config.HeartbeatDHCP {
		a.server.Heartbeat = s.Handoff.IdleInterval
	}
	a.tick = n.NewTimer(func(now time.Time) { a.tick.Set(a.machine.Tick(now)) })
	a.calm = n.NewTimer(func(time.Time) {
		n.Clear(fullWarning)
		n.Clear(floodWarning)
	})
	if err := a.followInterface(); err != nil {
		return err
	}
	n.OnInterfaces(func() {
		if err := a.followInterface(); err != nil {
			n.Warn(control.Warning{Name: "access", Text: err.Error(), Remedy: "check access.interface"})
		} else {
			n.Clear("access")
		}
	})
	n.Handle(wire.ChannelControlGroup, a.takeUpdates)
	a.takeNotices()
	a.watchRadio()
	return nil
}

func (a *agent) Changed(now time.Time, change linkstate.Change) {
	a.machine.Changed(now, change)
	a.tick.Set(a.machine.Tick(now))
}

func (a *agent) Stop() { a.port.close() }

// event runs f if the node is ready, and has the machine tick after the batch.
func (a *agent) event(now time.Time, f func()) {
	if a.IsReady() {
		f()
		a.tick.Set(now)
	}
}

func (a *agent) takeUpdates(now time.Time, from addr.NodeID, payload []byte) {
	updates, err := wire.Decode[[]wire.Update](payload)
	if err != nil {
		a.Count("control_malformed")
		return
	}
	a.event(now, func() { a.machine.Updates(now, from, updates) })
}

func (a *agent) takeNotices() {
	on := func(label string, take func(now time.Time, from addr.MAC, src, dst netip.Addr)) {
		a.OnNotice(label, func(now time.Time, l kernel.Logged) {
			if src, dst := l.Addresses(); src.IsValid() {
				a.event(now, func() { take(now, l.From, src, dst) })
			}
		})
	}
	sent := func(now time.Time, from addr.MAC, src, _ netip.Addr) {
		if !a.machine.Sent(now, from, src) {
			a.Count("access_forged_source")
		}
	}
	on(dataplane.NoticeArrival, sent)
	on(dataplane.NoticeStranger, sent)
	on(dataplane.NoticeFromClient, func(now time.Time, _ addr.MAC, src, _ netip.Addr) { a.machine.Traffic(now, src) })
	on(dataplane.NoticeToClient, func(now time.Time, _ addr.MAC, _, dst netip.Addr) { a.machine.Traffic(now, dst) })
	on(dataplane.NoticeUnknown, func(_ time.Time, _ addr.MAC, _, dst netip.Addr) { a.machine.Unknown(dst) })
}

func (a *agent) Tell(to addr.NodeID, updates []wire.Update) {
	a.Count("control_group_sent")
	a.Send(to, wire.ChannelControlGroup, wire.Encode(updates))
}

func (a *agent) Refused() {
	a.Count("clients_refused")
	a.overLimit(control.Warning{Name: fullWarning, Text: "new clients are refused: this router has access.max_clients", Remedy: "raise it, or shorten dhcp.lease_time"})
}

func (a *agent) overLimit(w control.Warning) {
	a.Warn(w)
	a.calm.Set(time.Now().Add(refusalMemory))
}
