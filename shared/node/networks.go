package node

import (
	"slices"

	"smesh/shared/node/control"
	"smesh/shared/wire"
)

// networkWarnings say where the rules between networks, or the blocks, are not what the operator may think.
func (n *Node) networkWarnings() []control.Warning {
	view := n.View()
	self, blocks := view.Self(), len(view.BlockedStations()) > 0
	var unknown, old, differing, unblocking []string
	inUse := func(network string) {
		if _, known := n.Settings.Network(network); !known && network != "" && self.CarriesClients() && !slices.Contains(unknown, network) {
			unknown = append(unknown, network)
		}
	}
	for _, port := range n.Settings.Access.Networks {
		inUse(port.Network)
	}
	for mac := range view.Clients() {
		lease, _ := view.Lease(mac)
		inUse(lease.Network)
	}
	for p := range view.Reachable() {
		if !n.ready || !p.CarriesClients() || !self.CarriesClients() {
			continue
		}
		switch {
		case p.Reach == self.Reach:
		case p.Features.Has(wire.FeatureNetworks):
			differing = append(differing, p.Name)
		default:
			old = append(old, p.Name)
		}
		if blocks && !p.Features.Has(wire.FeatureBlocks) {
			unblocking = append(unblocking, p.Name)
		}
	}
	return slices.Concat(
		naming(unknown, "network-unknown", "these networks are cut off from all clients here, because `networks` does not list them: ", "list them, or correct access.networks"),
		naming(old, "networks-too-old", "these nodes are too old to isolate their clients or keep networks apart: ", "upgrade them"),
		naming(differing, "networks-differ", "these nodes have other `networks`, and only what both ends allow passes: ", "give all nodes the same, best with `smesh-gateway settings set`"),
		naming(unblocking, "blocks-too-old", "these nodes are too old to shut out blocked clients: ", "upgrade them"),
	)
}
