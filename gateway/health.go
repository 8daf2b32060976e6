package gateway

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"smesh/gateway/uplink"
	"smesh/shared/control"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

func (s *service) uplinkChanged(now time.Time, state uplink.State) {
	before := s.uplink
	s.uplink = state
	if state.Load != before.Load {
		s.node.Publish(wire.Record{Load: &state.Load})
	}
	if before.Load = state.Load; state != before {
		s.update(now)
	}
}

func (s *service) describe() *wire.Gateway {
	s.record.Healthy, s.record.Uplink = s.uplink.Fault == "", s.uplink.Address
	if a := s.uplink.Address; a.IsValid() {
		s.record.Endpoint = netip.AddrPortFrom(a.Addr(), s.settings.Port+1)
	}
	return new(s.record)
}

// publish tells the mesh how the uplink is. One that stays dark gives up its
// flows, so that their applications reconnect, but only if they have a way to.
func (s *service) publish() {
	relief := slices.ContainsFunc(s.node.View().Anycast(), func(p *linkstate.Peer) bool {
		return p.ID != s.node.ID() && p.Gateway.Healthy
	})
	switch {
	case s.uplink.Fault == "":
		s.record.Abandoned = false
		s.node.Clear("uplink")
	case s.uplink.Hopeless && relief && !s.record.Abandoned:
		s.record.Abandoned = true
		s.giveUp(netip.Addr{})
		fallthrough
	default:
		s.node.Warn(control.Warning{
			Name: "uplink", Text: fmt.Sprintf("the uplink %s %s", s.settings.Interface, s.uplink.Fault),
			Remedy: "check the line; if it works, list in uplink.check an address that answers ping",
		})
	}
	s.node.Publish(wire.Record{Gateway: s.describe()})
}
