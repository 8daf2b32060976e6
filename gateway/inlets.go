package gateway

import (
	"net/netip"
	"slices"

	"smesh/shared/wire"
)

// inlets tells routers of the ways from one client to another that lead through this gateway.
func (g *gateway) inlets() *wire.Inlets {
	settings, mesh := g.node.Settings.Uplink, g.node.Plan.Prefix()
	inlets := &wire.Inlets{
		Addresses:   slices.Clone(settings.PublicAddresses[:min(len(settings.PublicAddresses), wire.MaxInletAddresses-1)]),
		OpensPrefix: slices.ContainsFunc(settings.AllowPrivate, func(p netip.Prefix) bool { return p.Bits() <= mesh.Bits() && p.Overlaps(mesh) }),
	}
	if outer := g.outer.Address(); outer.IsValid() {
		inlets.Addresses = append(inlets.Addresses, outer)
	}
	for _, f := range settings.Forward[:min(len(settings.Forward), wire.MaxForwards)] {
		inlets.Forwards = append(inlets.Forwards, wire.Forward{Protocol: uint8(f.Protocol), Port: f.Port, To: f.To})
	}
	return inlets
}
