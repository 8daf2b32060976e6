package ownership

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"smesh/gateway/conntrack"
	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/node/control"
	"smesh/shared/node/loop"
)

// Flows lists the family's flows. It runs outside the loop.
func (s *Service) Flows(plan addr.Plan) ([]control.Flow, error) {
	table, err := conntrack.Open(plan)
	if err != nil {
		return nil, err
	}
	defer table.Close()
	own, err := table.All(s.space.Family)
	if err != nil {
		return nil, err
	}
	flows := loop.Ask(s.node, func(time.Time) []control.Flow {
		flows := make([]control.Flow, 0, len(own)+s.nat.Forwarded())
		for f, id := range s.owners.Forwarded() {
			var public netip.Addr
			if p := s.node.View().Peer(id); p != nil && p.Gateway != nil {
				public = p.Gateway.Public(f.Client)
			}
			flows = append(flows, describeFlow(f, s.node.View().Name(id), netip.AddrPortFrom(public, 0)))
		}
		return flows
	})
	for _, c := range own {
		if !c.Closed {
			flow := describeFlow(c.Flow, s.settings.Name, c.Public)
			flow.Inbound = c.Inbound
			flows = append(flows, flow)
		}
	}
	slices.SortFunc(flows, func(a, b control.Flow) int {
		return cmp.Or(a.Client.Compare(b.Client), a.Remote.Compare(b.Remote), cmp.Compare(a.Protocol, b.Protocol))
	})
	return flows, nil
}

var protocolNames = map[owner.Protocol]string{owner.ICMP: "icmp", owner.ICMPv6: "icmpv6", owner.TCP: "tcp", owner.UDP: "udp"}

func describeFlow(f owner.Flow, gateway string, public netip.AddrPort) control.Flow {
	return control.Flow{
		Protocol: cmp.Or(protocolNames[f.Protocol], strconv.Itoa(int(f.Protocol))),
		Client:   netip.AddrPortFrom(f.Client, f.ClientPort),
		Remote:   netip.AddrPortFrom(f.Remote, f.RemotePort),
		Owner:    gateway,
		Public:   public,
	}
}
