package handoff

import (
	"net/netip"
	"time"

	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// This file gives each client its /64, and takes what it says in IPv6. The /64 is part of
// the claim, so it roams with the lease. A client that speaks only IPv6 gets a lease too.

const (
	// advertEvery lets a sleeping client miss five in an advertisement's lifetime.
	advertEvery = 10 * time.Minute
	// A change is told advertCount times.
	advertCount = 3
	advertGap   = time.Second
)

// Advert is a router advertisement for one station.
type Advert struct {
	To addr.MAC
	// Asker is the source of the solicitation that it answers, if any.
	Asker netip.Addr
	// Prefix is invalid when IPv6 is withdrawn. Stale is one to stop using, if any.
	Prefix, Stale netip.Prefix
}

// Discovery is a neighbour discovery message from a station.
type Discovery struct {
	From    addr.MAC
	Source  netip.Addr
	Network string
	// Direct says that the frame was addressed to this router alone.
	Direct bool
}

// advertising is what a client is yet to be told.
type advertising struct {
	adverts      burst
	advertisedAt time.Time
	stale        netip.Prefix
}

// Solicited takes a router solicitation.
func (m *Machine) Solicited(now time.Time, d Discovery) {
	c := m.hear6(now, d)
	if c == nil || !m.mode.speaks(now, c) {
		return
	}
	if m.leads(c) && c.claim.Only6.IsValid() && c.claim.Only6 != d.Source && d.Source.IsLinkLocalUnicast() && m.afford(now, d.From) {
		m.amend(c, func(claim *wire.Client) { claim.Only6 = d.Source })
	}
	if l, ok := m.view.Lease(c.mac); ok && l.Subnet != 0 {
		m.out.Advertise(Advert{To: d.From, Asker: d.Source, Prefix: m.view.Prefix6(l.Client)})
	}
}

// Asked takes a question to addr.Router, and reports whether this router is to answer it.
// A client's check for duplicates of its own address never is.
func (m *Machine) Asked(now time.Time, d Discovery) bool {
	if d.Source.IsUnspecified() {
		return false
	}
	c := m.hear6(now, d)
	return c != nil && m.mode.speaks(now, c)
}

// Answered takes a neighbour advertisement. It counts only as the reply to a probe, and only for its sender.
func (m *Machine) Answered(now time.Time, d Discovery, prober netip.Addr) {
	beat, probed := beatOf6(prober)
	for _, l := range m.view.Station(d.From) {
		if probed && l.Only6.IsValid() {
			m.sight(now, sighting{lease: *l.Client, probed: true, beat: beat, direct: d.Direct})
		}
	}
}

// hear6 returns a station's first client. If it has none, it gets one as by DHCP.
func (m *Machine) hear6(now time.Time, d Discovery) *client {
	if !m.ipv6 {
		return nil
	}
	if leases := m.view.Station(d.From); len(leases) > 0 {
		return m.sight(now, sighting{lease: *leases[0].Client, direct: d.Direct, ipv6: true})
	}
	if !d.Source.IsUnspecified() {
		m.serve(now, wire.Client{MAC: d.From}, lease.Request{
			Kind: lease.Solicit, MAC: d.From, Address: d.Source, Network: d.Network, Direct: d.Direct, Answer: func(netip.Addr) {},
		}, true)
	}
	return nil
}

// identify6 is Book.Identify for IPv6. A station that uses a /64 that is not its own is told to stop.
func (m *Machine) identify6(now time.Time, station addr.MAC, network string, source netip.Addr) (wire.Client, bool) {
	leases := m.view.Station(station)
	if len(leases) == 0 && m.book.MayAdopt(station, m.plan.SubnetOf(source)) {
		m.hear6(now, Discovery{From: station, Source: source, Network: network, Direct: true})
	}
	if holder, held := m.view.Holder(source); held && holder.Station() == station {
		l := *holder.Client
		l.Idle = false
		return l, true
	}
	if len(leases) > 0 {
		if c := m.clients[leases[0].MAC]; c != nil && m.leads(c) && c.adverts.left == 0 {
			m.track(now, c.mac)
			c.stale, c.adverts = addr.Held(source), burst{left: 1, at: c.advertisedAt.Add(advertGap)}
		}
	}
	return wire.Client{}, false
}

// surveyIPv6 turns IPv6 on or off. It needs every node: at one that lacks it, a client's packets would vanish.
func (m *Machine) surveyIPv6(now time.Time) {
	if on := m.plan.HasIPv6() && len(m.view.AgainstIPv6()) == 0; on != m.ipv6 {
		m.ipv6 = on
		for _, c := range m.claimed(func(*client) bool { return true }) {
			m.track(now, c.mac)
		}
	}
}

// settleSubnet has those of our clients looked at that contend for a lease's /64.
func (m *Machine) settleSubnet(now time.Time, l linkstate.Claim) {
	for _, mac := range m.view.SubnetClaimants(l.Subnet) {
		if mac != l.MAC && m.clients[mac] != nil {
			m.track(now, mac)
		}
	}
}

// subnet returns the /64 that a lease should have. If the client had another, it will be told.
func (m *Machine) subnet(now time.Time, c *client, l wire.Client) (s addr.Subnet) {
	if m.ipv6 {
		if s = m.book.Subnet(l); s == 0 {
			m.out.Refused(NoSubnet, l.Station())
		}
	}
	held, leased := m.view.Lease(c.mac)
	if leased && s != held.Subnet {
		c.stale = m.view.Prefix6(held.Client)
	}
	if leased && s != held.Subnet || !leased && s != 0 {
		c.adverts = burst{left: advertCount, gap: advertGap, at: now}
	}
	return s
}

// advertise keeps the /64 of a client that we serve in order, and tells the client.
func (m *Machine) advertise(now time.Time, c *client) (next time.Time) {
	if !m.leads(c) {
		return next
	}
	if s := m.subnet(now, c, *c.claim); s != c.claim.Subnet {
		m.amend(c, func(claim *wire.Client) { claim.Subnet = s })
	}
	prefix := m.view.Prefix6(c.claim)
	if c.adverts.due(now) || prefix.IsValid() && now.Sub(c.advertisedAt) >= advertEvery {
		if c.advertisedAt = now; c.stale == prefix {
			c.stale = netip.Prefix{}
		}
		if m.mode.speaks(now, c) {
			m.out.Advertise(Advert{To: c.claim.Station(), Prefix: prefix, Stale: c.stale})
		}
	}
	switch {
	case c.adverts.left > 0:
		return c.adverts.at
	case prefix.IsValid():
		return c.advertisedAt.Add(advertEvery)
	case c.claim.Only6.IsValid():
		m.release(now, c)
	}
	return next
}

// prober6 returns the source of a probe in IPv6: one of the four addresses after addr.Router.
func prober6(offset uint32) netip.Addr {
	b := addr.Router.As16()
	b[15] += byte(offset)
	return netip.AddrFrom16(b)
}

func beatOf6(prober netip.Addr) (beat, bool) {
	for offset := range uint32(4) {
		if prober == prober6(offset+1) {
			return beatAt(offset), true
		}
	}
	return beat{}, false
}
