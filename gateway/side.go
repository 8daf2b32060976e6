package gateway

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"smesh/gateway/exit"
	"smesh/gateway/nat"
	"smesh/gateway/ownership"
	"smesh/gateway/probe"
	"smesh/gateway/uplink"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/wire"
)

// side is the parts that a gateway has once for each family.
type side struct {
	addr.Space
	nat    *nat.NAT
	owners *ownership.Service
	prober *probe.Prober
	// line is nil if the family is not to leave here. Its clients are still answered DNS.
	line *uplink.Line
	// working holds the public addresses that flows were last left with.
	working []netip.Addr
	cleared sync.Once
}

// startSide probes the DNS server if clients are told to ask it.
func (g *gateway) startSide(space addr.Space, resolves bool) (_ *side, err error) {
	n, settings := g.node, g.node.Settings
	s := &side{Space: space, nat: nat.New(n.Kernel, n.Plan, space, settings.Uplink, settings.Access)}
	if s.owners, err = ownership.Start(n, settings, n.Plan, s.nat); err != nil {
		return nil, err
	}
	probes := probe.Config{Family: s.Family, Uplink: settings.Uplink.Interface, Link: n.Kernel.Link, Changed: g.update}
	if resolves {
		probes.Service = s.Service
	}
	if s.Family == addr.IPv4 || settings.Uplink.IPv6 != config.IPv6Off {
		if s.line, err = uplink.Watch(n, settings.Uplink, s.Family, g.update, func() { s.owners.GiveUp() }); err != nil {
			return nil, err
		}
		probes.Targets = s.line.Targets
	}
	s.prober, err = probe.Start(n, probes)
	return s, err
}

func (g *gateway) updateSide(now time.Time, s *side) {
	plan, self := g.node.Plan, g.node.View().Self().Address
	l := nat.Layout{
		Node: self, Self: plan.NodeIn(s.Family, self), Probe: plan.NodeIn(s.Family, plan.Probe()),
		Outer: g.outer.Address(), MaxFlows: g.room.Limit(),
	}
	var detour nat.Detour
	if s.line != nil {
		l.Uplink, l.MSS = s.line.Address(), g.mss(s)
		for i, other := range s.line.Others() {
			l.Others[i] = other.Prefix
		}
		if nextHop, needed := s.line.Detour(); needed {
			detour = nat.Detour{Address: l.Uplink, NextHop: nextHop}
		}
		if s.nat.Routed() {
			s.line.CheckFrom(l.Self)
		}
	}
	s.followAddresses(exit.Blocks(g.node.Settings.Uplink))
	s.owners.Update(now, l, g.members.Contacts(s.Family))
	s.nat.Take(detour)
	s.prober.Follow(l)
	g.dns.ServeAt(l.Self)
}

// followAddresses ends the flows whose public address is gone. Where none may leave,
// that is all those of an earlier run.
func (s *side) followAddresses(blocks bool) {
	if blocks || s.line == nil {
		s.cleared.Do(func() { s.owners.GiveUp() })
	} else if working := s.line.Working(); len(working) > 0 && !slices.Equal(working, s.working) {
		s.working = working
		s.owners.GiveUp(working...)
	}
}

// mss fits the worst path that a flow may take after its client has moved.
func (g *gateway) mss(s *side) uint16 {
	headers := addr.Pick(s.Family, 40, 60)
	backbone := min(g.node.View().MTU(), g.wired.MTU())
	return uint16(min(backbone-wire.TunnelOverhead, s.line.MTU()) - headers)
}
