package handoff

import (
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/wire"
)

// beaconBudget is how many /29 gateways one beacon announces. With more DHCP
// clients than that in beacon mode, they take turns.
const beaconBudget = 16

type beacons struct {
	at       time.Time
	gateways []netip.Addr
	next     int
	stale    bool
}

// beacon announces this router as every client's gateway (LCMIM). A router
// with no way out keeps quiet, so as to draw no client from one that has.
func (m *Machine) beacon(now time.Time) time.Time {
	b := &m.beacons
	if !m.mode(config.Beacon) || !m.online {
		return time.Time{}
	}
	if now.Before(b.at) {
		return b.at
	}
	if b.stale {
		b.stale, b.gateways = false, b.gateways[:0]
		for mac := range m.view.Clients() {
			if lease, _ := m.view.Lease(mac); !lease.Static && lease.Router.Mode == wire.Beacon {
				b.gateways = append(b.gateways, addr.Gateway(lease.Address))
			}
		}
		slices.SortFunc(b.gateways, netip.Addr.Compare)
	}
	m.out.Announce(addr.Broadcast, m.plan.Service())
	for range min(len(b.gateways), beaconBudget) {
		b.next = (b.next + 1) % len(b.gateways)
		m.out.Announce(addr.Broadcast, b.gateways[b.next])
	}
	b.at = now.Add(m.settings.Access.BeaconInterval)
	return b.at
}
