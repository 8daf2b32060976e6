package uplink

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

// Node is what the announcer needs of its node.
type Node interface {
	loop.Doer
	Go(func())
	OnClose(func())
	NewTimer(func(time.Time)) *loop.Timer
	View() *linkstate.View
	Publish(wire.Record) bool
	Shun(bool)
	Warn(name, text, remedy string)
	Clear(name string)
}

// Announcer tells the mesh how the uplink is. It belongs to the node's loop.
type Announcer struct {
	node     Node
	monitor  *Monitor
	state    State
	record   wire.Gateway
	abandon  func()
	findings Findings
	// reliefSince is since when a healthy gateway has been in reach, or zero.
	reliefSince time.Time
	timer       *loop.Timer
}

// Start watches the uplink, and completes the record with what it finds. It calls
// changed when Publish is due, and abandon when the flows are to be given up.
func Start(n Node, settings config.Uplink, record wire.Gateway, changed func(time.Time), abandon func()) (*Announcer, error) {
	monitor, err := Open(settings)
	if err != nil {
		return nil, err
	}
	a := &Announcer{node: n, monitor: monitor, state: monitor.State(), record: record, abandon: abandon, timer: n.NewTimer(changed)}
	n.OnClose(monitor.Close)
	n.Go(func() {
		monitor.Run(n.Context(), func(state State) { n.Do(func(now time.Time) { a.follow(now, state) }) })
	})
	a.judge()
	a.describe()
	return a, nil
}

// Address is the last that the uplink had, with its subnet.
func (a *Announcer) Address() netip.Prefix { return a.state.Address }

// MTU is the uplink's.
func (a *Announcer) MTU() int { return a.state.MTU }

// Detour returns the next hop, and whether the main table does not lead there.
func (a *Announcer) Detour() (nextHop netip.Addr, needed bool) {
	return a.state.NextHop, a.state.Detour
}

// Targets returns the hosts that are pinged, and whether there is a way to them.
func (a *Announcer) Targets() ([]netip.Addr, bool) {
	return targets(a.monitor.settings, a.state.NextHop), a.state.Routed
}

// HeardCall says that a call's packet has passed.
func (a *Announcer) HeardCall() { a.monitor.HeardCall() }

func (a *Announcer) follow(now time.Time, state State) {
	before := a.state
	if a.state = state; state.Load != before.Load {
		a.node.Publish(wire.Record{Load: &state.Load})
	}
	if before.Load = state.Load; state != before {
		a.timer.Set(now)
	}
}

func (a *Announcer) describe() {
	a.record.Uplink = a.state.Address
	if own := a.state.Address; own.IsValid() {
		a.record.Endpoint = netip.AddrPortFrom(own.Addr(), a.monitor.settings.Port+1)
	}
	a.node.Publish(wire.Record{Gateway: &a.record})
}

// reliefAge is how long another gateway must have been at hand for flows to be
// given up to it, beyond the way there. It may be this very uplink, come back a
// moment before its checks show it.
const reliefAge = time.Second

func (a *Announcer) relieved(now time.Time) bool {
	gateways := a.node.View().Anycast()
	at := slices.IndexFunc(gateways, func(p *linkstate.Peer) bool {
		return p.ID != a.node.View().Self().ID && p.Gateway.Healthy && p.Gateway.Fault.Harm() < wire.NoPassage && !p.Suspect &&
			!p.Gateway.Blocks && !a.node.View().Barred(p)
	})
	if at < 0 {
		a.reliefSince = time.Time{}
		return false
	}
	a.reliefSince = cmp.Or(a.reliefSince, now)
	from := a.reliefSince.Add(reliefAge + gateways[at].Wait())
	if a.hopeless() && now.Before(from) {
		a.timer.SetBy(from)
	}
	return !now.Before(from)
}

// Findings are what other parts know of the gateway.
type Findings struct {
	Reserved []netip.Prefix
	// Fault is the machine's worst, and Cut says that it ends running connections too.
	Fault wire.Fault
	Cut   bool
}

// Publish tells the mesh whether clients get through. A gateway that carries
// nothing gives up its flows, so that their applications reconnect, but only if
// they have a way to.
func (a *Announcer) Publish(now time.Time, findings Findings) {
	a.findings = findings
	a.record.Reserved = findings.Reserved
	a.judge()
	// A firewall that forwards no client's packet seldom relays a node's.
	a.node.Shun(findings.Fault == wire.FaultForwarding && !a.record.Healthy)
	relief, dark := a.relieved(now), a.state.Fault != ""
	switch {
	case a.record.Healthy || !dark && !findings.Cut:
		a.record.Abandoned = false
	case a.hopeless() && relief && !a.record.Abandoned:
		a.record.Abandoned = true
		a.abandon()
	}
	if name := wire.FaultUplink.String(); dark {
		a.node.Warn(name, fmt.Sprintf("the uplink %s %s", a.monitor.settings.Interface, a.state.Fault),
			"check the line; if it works, list in uplink.check an address that answers ping")
	} else {
		a.node.Clear(name)
	}
	a.describe()
}

func (a *Announcer) hopeless() bool { return a.state.Hopeless || a.findings.Cut }

// judge steps back only for a gateway that does less harm. Routers take the
// nearest of all once none is healthy, and that may be one with no line.
func (a *Announcer) judge() {
	if a.record.Fault = a.findings.Fault; a.state.Fault != "" {
		a.record.Fault = wire.FaultUplink
	}
	a.record.Healthy = a.state.Fault == ""
	for p := range a.node.View().Reachable() {
		if p.IsSite() && a.record.Exit {
			continue // clients must not leave by a site for want of a resolver
		}
		if p.Gateway != nil && p != a.node.View().Self() && p.Gateway.Trouble().Harm() < a.record.Fault.Harm() {
			a.record.Healthy = false
		}
	}
}
