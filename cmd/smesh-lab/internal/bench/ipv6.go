package bench

import (
	"errors"
	"slices"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

// WithIPv6 returns a scenario whose uplinks all have it.
func WithIPv6(s scenario.Scenario) scenario.Scenario {
	s.Nodes = slices.Clone(s.Nodes)
	for i, n := range s.Nodes {
		if n.Uplink != nil {
			uplink := *n.Uplink
			uplink.IPv6, s.Nodes[i].Uplink = true, &uplink
		}
	}
	return s
}

// AwaitIPv6 waits until the first client's leaves by the first gateway.
func AwaitIPv6(l *lab.Lab) error {
	c := l.Clients[0]
	return errors.Join(c.AwaitAddr6(Patience), c.AwaitGatewayIn(addr.IPv6, Patience, l.Gateways()[0]))
}
