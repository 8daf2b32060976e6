package handoff

import (
	"net/netip"
	"time"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// mode is all that differs between the access modes: associated, steered and beacon.
type mode interface {
	// hear takes a frame from a client whose lease is in order, and may take the client.
	hear(now time.Time, c *client, s sighting)
	// station takes what shows a station without the use of an address.
	station(now time.Time, s Station)
	// request decides how a DHCP message is dealt with.
	request(now time.Time, c *client, r lease.Request, repeated bool) handling
	// speaks reports whether this router answers for a client's gateway.
	speaks(now time.Time, c *client) bool
	// announce tells a client that its gateway is here.
	announce(now time.Time, c *client)
	// outranked follows another router's better claim on a client that we have a claim on.
	outranked(now time.Time, c *client, best linkstate.Claim)
	// orphaned follows the loss of the router of a client that we have not heard.
	orphaned(now time.Time, a netip.Addr)
	// sought takes an address that some router has packets for, and does not hear.
	sought(now time.Time, a netip.Addr)
	// update takes another router's word in a client's control group.
	update(now time.Time, c *client, from addr.NodeID, u wire.Update)
	// attend does what is due for one client, and tick for all. Each returns when it is due next.
	attend(now time.Time, c *client) time.Time
	tick(now time.Time) time.Time
}

// common is what a mode does unless it has a way of its own.
type common struct{ *Machine }

func (common) orphaned(time.Time, netip.Addr)                      {}
func (common) update(time.Time, *client, addr.NodeID, wire.Update) {}
func (common) attend(time.Time, *client) (next time.Time)          { return next }
func (common) tick(time.Time) (next time.Time)                     { return next }

func (m common) sought(now time.Time, a netip.Addr) { m.probeFor(now, a) }
func (m common) station(now time.Time, s Station)   { m.listed(now, s) }
func (m common) speaks(_ time.Time, c *client) bool { return m.leads(c) }

func (common) announce(now time.Time, c *client) {
	c.announcements = burst{left: announceCount, gap: announceGap, at: now}
}
