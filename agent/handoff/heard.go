package handoff

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/wire"
)

// activeHold outlasts the kernel's notices of traffic, which come each second.
const activeHold = 2500 * time.Millisecond

// ARP is a request or a reply from a client.
type ARP struct {
	From           addr.MAC
	Sender, Target netip.Addr
	Reply          bool
	// Direct says that the frame was addressed to this router alone.
	Direct bool
}

// Associated takes a layer-2 update frame: a station has just associated here.
func (m *Machine) Associated(now time.Time, mac addr.MAC) {
	lease, ok := m.view.Lease(mac)
	if !ok || !m.mode(config.Associated) {
		return
	}
	if c := m.hear(now, mac); c != nil && m.leads(c) {
		m.announce(now, c)
	} else if c != nil {
		m.take(now, c, *lease.Client, wire.ReasonAssociated)
	}
}

// Departed says that the radio no longer lists a station. Its lease stays.
func (m *Machine) Departed(now time.Time, mac addr.MAC) {
	if c := m.clients[mac]; c != nil && c.member() && m.mode(config.Associated) {
		m.track(now, mac)
		m.amend(c, func(claim *wire.Client) { claim.Away = true })
		m.doubt(now, c)
	}
}

// Listed says that the radio lists a station, with its signal in dBm or 0. An
// associated station may sleep for as long as it likes.
func (m *Machine) Listed(now time.Time, mac addr.MAC, dBm int) {
	c := m.clients[mac]
	if c == nil {
		return
	}
	if m.track(now, mac); dBm != 0 {
		c.meter.Signal(dBm)
	}
	if c.member() && m.mode(config.Associated) {
		c.leaseEnd = now.Add(m.settings.DHCP.LeaseTime)
	}
}

// Sent takes a packet that a client sent through this router without being
// served here. It reports whether the source address is the client's own.
func (m *Machine) Sent(now time.Time, mac addr.MAC, source netip.Addr) bool {
	lease, ok := m.identify(mac, source, true)
	if !ok {
		return false
	}
	if c := m.hear(now, mac); c != nil {
		c.activeUntil, c.astray = now.Add(activeHold), true
		m.arrive(now, c, lease)
	}
	return true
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
	beat, probed := m.beatOf(p.Sender, p.Target)
	probed = probed && p.Reply
	forGateway := !p.Reply && (p.Target == m.plan.Service() || (addr.LeadsBlock(p.Sender) && p.Target == addr.Gateway(p.Sender)))
	lease, ok := m.identify(p.From, p.Sender, probed || (forGateway && p.Target == m.plan.Service()))
	if !ok {
		// A station that checks its address first has still arrived.
		if held, leased := m.view.Lease(p.From); leased && p.Sender.IsUnspecified() && m.mode(config.Associated) {
			lease = *held.Client
		} else {
			return false
		}
	}
	c := m.hear(now, p.From)
	if c == nil {
		return false
	}
	_, served := m.serving(p.From)
	switch {
	case m.mode(config.Steered) && probed && !p.Direct:
		m.heartbeat(now, c, beat)
		m.arrive(now, c, lease)
	case m.mode(config.Steered) && probed && !m.leads(c):
		// The answer to a search: the member has lost the client, whatever it last said.
		if c.theirs = (wire.Metric{}); c.asked > quickRun/2 {
			c.asked, c.beatAt, c.waiting = 1, now, false
		}
		m.arrive(now, c, lease)
	case m.mode(config.Beacon) && served && (probed && now.After(c.soughtUntil) || !probed && !p.Direct):
		// Heard, but not sent through us.
	default:
		m.arrive(now, c, lease)
	}
	if m.mode(config.Beacon) {
		return ok && forGateway && (m.online || m.leads(c))
	}
	return ok && forGateway && m.leads(c) && !m.yields(now, c)
}

// identify returns the lease under which a client may use an address. A static
// address is adopted only from a client that shows it is meant for this mesh,
// and not left over from another network.
func (m *Machine) identify(mac addr.MAC, a netip.Addr, meantForUs bool) (wire.Client, bool) {
	held, leased := m.view.Lease(mac)
	if leased && held.Address == a {
		return *held.Client, !m.book.Beaten(*held.Client)
	}
	if leased && !held.Static {
		return wire.Client{}, false
	}
	lease, ok := m.book.Adopt(mac, a)
	return lease, ok && (meantForUs || !lease.Static)
}

func (m *Machine) hear(now time.Time, mac addr.MAC) *client {
	c := m.track(now, mac)
	if c != nil {
		c.heardAt, c.leaseEnd, c.unanswered = now, now.Add(m.settings.DHCP.LeaseTime), 0
	}
	return c
}

// arrive takes a client that has shown itself here, if the mode lets it.
func (m *Machine) arrive(now time.Time, c *client, lease wire.Client) {
	switch {
	case m.leads(c) && c.claim.Address == lease.Address:
	case m.mode(config.Steered) && !m.leads(c):
		c.offered = &lease
	case m.mode(config.Associated):
		m.take(now, c, lease, wire.ReasonAssociated)
	default:
		m.take(now, c, lease, wire.ReasonHeard)
	}
}
