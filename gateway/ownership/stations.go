package ownership

import (
	"cmp"
	"fmt"
	"net/netip"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
)

// followStations tells the kernel whose limits bind the addresses that some clients had, and have.
func (s *Service) followStations(clients []addr.MAC) {
	view := s.node.View()
	follow := func(a netip.Addr) {
		var station addr.MAC
		if lease, held := view.Holder(a); held {
			station = lease.Station()
		}
		s.nat.SetStation(a, station)
	}
	for _, mac := range clients {
		if old, had := s.addresses[mac]; had {
			delete(s.addresses, mac)
			follow(old)
		}
		if lease, has := view.Lease(mac); has && s.clientOf(lease).IsValid() {
			s.addresses[mac] = s.clientOf(lease)
			follow(s.addresses[mac])
		}
	}
}

// clientOf is invalid for a lease that has no address in the family.
func (s *Service) clientOf(lease linkstate.Claim) netip.Addr {
	return addr.Pick(s.space.Family, lease.Address, s.node.View().Prefix6(lease.Client).Addr())
}

// routerOf returns the node that has a client, if any, and whether packets get through to
// that client. A node's own flows come from its alias.
func (s *Service) routerOf(client netip.Addr) (router *linkstate.Peer, present bool) {
	view := s.node.View()
	if lease, held := view.Holder(client); held {
		return lease.Router, lease.Router.Reachable && !lease.Away
	}
	if s.plan.IsAlias(client) {
		for p := range view.Reachable() {
			if s.plan.Alias(p.Address) == client {
				return p, true
			}
		}
	}
	return nil, false
}

// name is how a warning names a client.
func (s *Service) name(client netip.Addr) string {
	if lease, held := s.node.View().Holder(client); held {
		return fmt.Sprintf("client %q (%s)", cmp.Or(lease.Name, lease.Station().String()), client)
	}
	if node, _ := s.routerOf(client); node != nil {
		return fmt.Sprintf("node %q", node.Name)
	}
	return "client " + client.String()
}
