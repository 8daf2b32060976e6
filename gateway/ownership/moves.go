package ownership

import (
	"net/netip"
	"slices"
	"time"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
)

// moves tells the ownership machine where clients have just been, since a
// gateway there may own a flow that it has had no time to tell of.
type moves struct {
	family  addr.Family
	routers map[addr.MAC]addr.NodeID
	// nearest holds each router's gateways until the mesh changes.
	nearest map[addr.NodeID][]addr.NodeID
}

// FollowMoves takes the clients whose claims have changed.
func (s *Service) FollowMoves(now time.Time, clients []addr.MAC) {
	s.followStations(clients)
	view, moved := s.node.View(), false
	if s.moves.routers == nil {
		s.moves.routers, clients = map[addr.MAC]addr.NodeID{}, slices.Collect(view.Clients())
	}
	for _, mac := range clients {
		lease, ok := view.Lease(mac)
		if !ok {
			delete(s.moves.routers, mac)
			continue
		}
		before := s.moves.routers[mac]
		// A far gateway has not been told of every move, but a claim comes with the one that it outranks.
		if group := view.DataGroup(mac); len(group) > 1 && before != lease.Router.ID {
			before = group[1].Router.ID
		}
		if s.moves.routers[mac] = lease.Router.ID; before != 0 && before != lease.Router.ID && s.clientOf(lease).IsValid() {
			s.owners.Moved(now, s.clientOf(lease), s.moves.gateways(view, before), s.moves.gateways(view, lease.Router.ID))
			moved = true
		}
	}
	if moved {
		s.flush()
	}
}

// allowForLateNews covers a packet that has outrun the news of its client's move, or
// whose router has just passed over its gateway. Where news is quick, it waits only
// for a gateway that is quick too.
func (s *Service) allowForLateNews(now time.Time, client netip.Addr) {
	const quick = 250 * time.Millisecond
	view := s.node.View()
	router, _ := s.routerOf(client)
	if router == nil {
		return
	}
	gateways := s.moves.gateways(view, router.ID)
	if !router.CrossesInternet && !router.Suspect {
		gateways = slices.DeleteFunc(slices.Clone(gateways), func(id addr.NodeID) bool {
			p := view.Peer(id)
			return p == nil || p.Suspect || p.Wait() > quick || slices.Contains(gateways, view.Self().ID)
		})
	}
	s.owners.Suspect(now, owner.ClientOf(client), gateways)
}

// serves reports whether a node is a gateway that takes the family's new flows.
func (m *moves) serves(p *linkstate.Peer) bool {
	return p.Gateway != nil && addr.Pick(m.family, p.Gateway.Healthy, p.Gateway.IPv6)
}

// gateways returns the healthy gateways that are the fewest hops from a router, or
// else the exits, which are the same for all.
func (m *moves) gateways(view *linkstate.View, router addr.NodeID) []addr.NodeID {
	found, known := m.nearest[router]
	if known {
		return found
	}
	for _, exit := range view.Exits() {
		if m.family == addr.IPv4 || m.serves(exit) {
			found = append(found, exit.ID)
		}
	}
	seen := map[addr.NodeID]bool{router: true}
	for ring := []addr.NodeID{router}; len(ring) > 0 && len(found) == 0; {
		var next []addr.NodeID
		for _, id := range ring {
			p := view.Peer(id)
			if p == nil {
				continue
			}
			if m.serves(p) {
				found = append(found, id)
			}
			for _, l := range p.Links {
				if !seen[l.To] {
					seen[l.To], next = true, append(next, l.To)
				}
			}
		}
		ring = next
	}
	if slices.Sort(found); m.nearest == nil {
		m.nearest = map[addr.NodeID][]addr.NodeID{}
	}
	m.nearest[router] = found
	return found
}
