package handoff

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// activeHold outlasts the kernel's upcalls for traffic, which come each second.
	activeHold = 2500 * time.Millisecond
	// checkTime outlasts the pauses of a client that checks its new address, and answers no probe meanwhile (RFC 5227).
	checkTime = 2500 * time.Millisecond
)

// ARP is a request or a reply from a client.
type ARP struct {
	From           addr.MAC
	Sender, Target netip.Addr
	Reply          bool
	Network        string
	// Direct says that the frame was addressed to this router alone.
	Direct bool
}

// sighting is a frame from a client whose lease is in order.
type sighting struct {
	lease wire.Client
	// probed is set for the reply to a router's probe, which has a beat.
	probed bool
	beat   beat
	// direct says that the frame was addressed to this router alone.
	direct bool
	// ipv6 marks one that went by the client's neighbour cache, which need not agree with its ARP cache.
	ipv6 bool
}

// Sign is what shows a station, other than its use of an address.
type Sign uint8

// The signs.
const (
	// Associated is a layer-2 update frame: the station has just associated here.
	Associated Sign = iota
	// Checking is its ARP probe for an address that it is about to use.
	Checking
	// Listed and Departed say that the radio lists it, and that it no longer does.
	Listed
	Departed
	// Overheard is a data frame on the monitor interface.
	Overheard
)

// Station is a sign of one. Signal is in dBm, or 0. Retry marks an overheard frame that was sent again.
type Station struct {
	Sign   Sign
	MAC    addr.MAC
	Signal int
	Retry  bool
}

// Station takes a sign of a station, which holds for each of its clients. But that
// the radio lists it does not show that a device behind it is still there.
func (m *Machine) Station(now time.Time, s Station) {
	if c := m.clients[s.MAC]; c != nil && s.Sign == Listed {
		c.listedAt = now
	}
	for _, l := range m.view.Station(s.MAC) {
		s.MAC = l.MAC
		m.mode.station(now, s)
	}
}

// listed takes the signal of a station, and returns its client if we have one in mind.
func (m *Machine) listed(now time.Time, s Station) *client {
	c := m.clients[s.MAC]
	if c == nil || s.Sign != Listed && s.Sign != Overheard {
		return nil
	}
	if m.track(now, s.MAC); s.Signal != 0 {
		c.meter.Signal(s.Signal)
	}
	return c
}

// Sent takes a packet that a client sent through this router without being
// served here. It reports whether the source address is the client's own.
func (m *Machine) Sent(now time.Time, mac addr.MAC, network string, source netip.Addr) bool {
	lease, ok := m.identify(now, mac, network, source)
	if lease.Network = network; !ok {
		return false
	}
	if c := m.welcome(now, lease); c != nil {
		s := sighting{lease: lease, direct: true, ipv6: source.Is6()}
		m.refreshBy(now, c, s)
		c.activeUntil, c.astray = now.Add(activeHold), true
		m.mode.hear(now, c, s)
	}
	return true
}

func (m *Machine) identify(now time.Time, station addr.MAC, network string, source netip.Addr) (wire.Client, bool) {
	if source.Is6() {
		return m.identify6(now, station, network, source)
	}
	return m.book.Identify(station, source, true)
}

// Traffic says that packets pass to or from a client's address here.
func (m *Machine) Traffic(now time.Time, a netip.Addr) {
	if lease, ok := m.view.Holder(a); ok && m.clients[lease.MAC] != nil {
		m.track(now, lease.MAC).activeUntil = now.Add(activeHold)
	}
}

// HearARP takes an ARP packet, and reports whether this router is to answer it.
// A client's probe for its own address never is.
func (m *Machine) HearARP(now time.Time, p ARP) bool {
	if !p.Sender.Is4() || !p.Target.Is4() {
		return false
	}
	if p.Sender.IsUnspecified() {
		m.Station(now, Station{Sign: Checking, MAC: p.From})
		if l, ok := m.view.Holder(p.Target); ok && l.Station() == p.From && m.clients[l.MAC] != nil {
			m.clients[l.MAC].shownAt = now.Add(checkTime)
		}
		return false
	}
	beat, probed := m.beatOf(p.Sender, p.Target)
	probed = probed && p.Reply
	forGateway := !p.Reply && (p.Target == m.plan.Service() || (addr.LeadsBlock(p.Sender) && p.Target == addr.Gateway(p.Sender)))
	lease, ok := m.book.Identify(p.From, p.Sender, probed || (forGateway && p.Target == m.plan.Service()))
	if lease.Network = p.Network; !ok {
		return false
	}
	c := m.sight(now, sighting{lease: lease, probed: probed, beat: beat, direct: p.Direct})
	return c != nil && forGateway && m.mode.speaks(now, c)
}

// sight takes a sighting, and returns its client unless that is refused.
func (m *Machine) sight(now time.Time, s sighting) *client {
	c := m.welcome(now, s.lease)
	if c == nil {
		return nil
	}
	if m.refreshBy(now, c, s); s.probed && !c.provenAt.IsZero() && !now.Before(c.provenAt) {
		c.provenAt = time.Time{}
		m.shares.refund()
	}
	m.mode.hear(now, c, s)
	return c
}

// refreshBy is refresh for a sighting. One in IPv6 does not show that an IPv4 address is still in use.
func (m *Machine) refreshBy(now time.Time, c *client, s sighting) {
	shownAt := c.shownAt
	if m.refresh(now, c.mac); s.ipv6 && !s.lease.Only6.IsValid() {
		c.shownAt = shownAt
	}
}

// refresh notes that a client is alive. It returns nil at the limit.
func (m *Machine) refresh(now time.Time, mac addr.MAC) *client {
	c := m.track(now, mac)
	if c != nil {
		c.heardAt, c.shownAt, c.leaseEnd, c.unanswered = now, now, now.Add(m.settings.DHCP.LeaseTime), 0
		if c.doubts.gap == callGap {
			c.doubts = burst{}
		}
	}
	return c
}
