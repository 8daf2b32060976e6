package handoff

import (
	"net/netip"
	"slices"
	"time"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// beaconBudget is how many /29 gateways one beacon announces. With more DHCP
// clients than that in beacon mode, they take turns.
const beaconBudget = 16

const (
	// bidWait, or the near routers' round trip if longer, lets all bids for a renewal arrive.
	bidWait = 200 * time.Millisecond
	maxBids = 64
)

// beacon is LCMIM's mode. Every router announces itself as every client's
// gateway, and the one that the client then sends through takes it.
type beacon struct {
	common
	at       time.Time
	gateways []netip.Addr
	next     int
	// listedAt is the revision of the claims from which gateways was made.
	listedAt uint64
}

func (m *beacon) hear(now time.Time, c *client, s sighting) {
	throughUs := s.direct && !s.probed || s.probed && !now.After(c.soughtUntil)
	if s.ipv6 && now.Sub(c.outrankedAt) < m.settings.Access.BeaconInterval {
		throughUs = false // or two routers would take it in turn with each packet, until the next beacon
	}
	if best, served := m.serving(c.mac); throughUs || !served || !sameUse(*best.Client, s.lease) {
		m.arrive(now, c, s.lease, wire.ReasonHeard)
	}
}

func (m *beacon) outranked(now time.Time, c *client, _ linkstate.Claim) {
	c.outrankedAt = now
	m.withdraw(c)
}

func (m *beacon) request(_ time.Time, c *client, r lease.Request, repeated bool) handling {
	if best, served := m.serving(c.mac); served && r.Kind == lease.Confirm && r.Renewing && !r.Direct && r.Address == best.Address && m.view.Near(best.Router) {
		return offer
	}
	return m.amongOthers(c, r, repeated)
}

// bid is another router's word that it has heard a renewal.
type bid struct {
	xid uint32
	at  time.Time
}

// bid settles who answers a renewal by broadcast. The claims cannot, because they
// change with every beacon. Of the routers that hear it, the lowest ID does, so
// each tells those above it. The one that answers tells those below it, which may
// only be late. A lost bid means a second answer, and never none.
func (m *Machine) bid(now time.Time, c *client, about wire.Client, r lease.Request) {
	heard, wait, self := now, max(bidWait, m.nearWait), m.view.Self().ID
	tell := func(above bool) {
		for p := range m.view.Reachable() {
			if p.ID != self && p.ID > self == above && m.view.Near(p) {
				m.out.Tell(p.ID, []wire.Update{{Client: c.mac, Bid: &r.XID}})
			}
		}
	}
	decide := func(now time.Time) {
		if m.clients[c.mac] != c || slices.ContainsFunc(c.bids, func(b bid) bool { return b.xid == r.XID && heard.Sub(b.at) < wait }) {
			return
		}
		if a, ok := m.grant(now, m.track(now, c.mac), about, r, false); ok {
			r.Answer(a)
			tell(false)
		}
	}
	// In two steps, so that bids which came during a stall of ours are read first.
	if m.later(now.Add(wait), r.MAC, func(now time.Time) { m.later(now.Add(lateBy), r.MAC, decide) }) {
		c.leaseEnd = now.Add(m.settings.DHCP.LeaseTime)
		tell(true)
	}
}

func (*beacon) update(now time.Time, c *client, _ addr.NodeID, u wire.Update) {
	if u.Bid != nil {
		c.bids = append(c.bids[max(len(c.bids)-maxBids, 0):], bid{*u.Bid, now})
	}
}

func (m *beacon) speaks(_ time.Time, c *client) bool        { return m.online || m.leads(c) }
func (*beacon) announce(time.Time, *client)                 {} // the next beacon does
func (m *beacon) attend(now time.Time, c *client) time.Time { return m.watch(now, c) }

func (m *beacon) sought(now time.Time, a netip.Addr) {
	if mac, known := m.probeFor(now, a); known {
		if c := m.track(now, mac); c != nil {
			c.soughtUntil = now.Add(searchPause)
		}
	}
}

// tick sends the beacon. A router with no way out keeps quiet, so as to draw no client from one that has.
func (m *beacon) tick(now time.Time) time.Time {
	if !m.online {
		return time.Time{}
	}
	if now.Before(m.at) {
		return m.at
	}
	if m.listedAt != m.revision {
		m.listedAt, m.gateways = m.revision, m.gateways[:0]
		for mac := range m.view.Clients() {
			if lease, _ := m.view.Lease(mac); !lease.Static && lease.Router.Mode == wire.Beacon {
				m.gateways = append(m.gateways, addr.Gateway(lease.Address))
			}
		}
		sorted.InPlace(m.gateways, netip.Addr.Compare)
	}
	m.out.Announce(addr.Broadcast, m.plan.Service())
	if m.ipv6 && m.view.ClientCount() > 0 {
		m.out.Announce(addr.Broadcast, addr.Router)
	}
	for range min(len(m.gateways), beaconBudget) {
		m.next = (m.next + 1) % len(m.gateways)
		m.out.Announce(addr.Broadcast, m.gateways[m.next])
	}
	m.at = now.Add(m.settings.Access.BeaconInterval)
	return m.at
}
