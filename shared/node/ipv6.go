package node

import (
	"fmt"
	"net/netip"
	"slices"

	"smesh/shared/linkstate"
	"smesh/shared/node/control"
	"smesh/shared/wire"
)

// describeIPv6 fills in the prefix and the gateway, while clients get IPv6.
func (n *Node) describeIPv6(s *control.Status) {
	if n.Plan.HasIPv6() && len(n.View().AgainstIPv6()) == 0 {
		s.Prefix6, s.Gateway6 = n.Plan.Prefix6(), n.View().Name(n.chooser6.Choice().ForNewFlows())
	}
}

// ipv6Warnings name the nodes that hold IPv6 back.
func (n *Node) ipv6Warnings() []control.Warning {
	if !n.Plan.HasIPv6() {
		return nil
	}
	var old, others []string
	for _, p := range n.View().AgainstIPv6() {
		switch {
		case !p.Features.Has(wire.FeatureIPv6):
			old = append(old, p.Name)
		case p.Prefix6.IsValid():
			others = append(others, fmt.Sprintf("%s has %s", p.Name, p.Prefix6))
		default:
			others = append(others, p.Name+" has it off")
		}
	}
	return slices.Concat(
		naming(old, "ipv6-held-back", "clients get no IPv6 until these nodes are upgraded: ", "upgrade them, or set mesh.prefix6 to off"),
		naming(others, "ipv6-prefix", fmt.Sprintf("clients get no IPv6: mesh.prefix6 is %s here, but ", n.Plan.Prefix6()),
			"give all nodes the same, best with `smesh-gateway settings set`"),
	)
}

func (n *Node) guardBridge() {
	if err := n.plane.GuardBridges(); err != nil {
		n.Warn("access-bridge", "clients on the access bridge can pose as its IPv6 router, and reach each other though blocked: this kernel cannot filter bridges",
			"install the module nf_tables_bridge (OpenWrt package kmod-nft-bridge) and restart, or set access.isolate")
	}
}

// addresses returns those that a client has.
func (n *Node) addresses(lease linkstate.Claim) (ipv4 netip.Addr, ipv6 netip.Prefix) {
	if !lease.Only6.IsValid() {
		ipv4 = lease.Address
	}
	return ipv4, n.View().Prefix6(lease.Client)
}
