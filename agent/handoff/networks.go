package handoff

import (
	"slices"
	"time"

	"smesh/agent/quality"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// This file moves a lease from one network to another, and only once its client is away.
// So a copy of its MAC on another network gets nothing while the client itself answers.

// crossingWait is how long a frame waits for the verdict. A later one asks again.
const crossingWait = answerWait + maxNearWait

// IsOn is false if a station has a lease on another network.
func (m *Machine) IsOn(station addr.MAC, network string) bool {
	return !slices.ContainsFunc(m.view.Station(station), func(l linkstate.Claim) bool { return l.Network != network })
}

// Admit is the way in for each frame. It calls hear, now or soon, if the station may be on that network.
func (m *Machine) Admit(now time.Time, station addr.MAC, network string, hear func(time.Time)) {
	if m.view.Blocked(station) {
		return
	}
	if m.IsOn(station, network) || m.cross(now, station, network) {
		hear(now)
		return
	}
	if m.crossing[station] == nil {
		if !m.later(now.Add(crossingWait), station, func(time.Time) { delete(m.crossing, station) }) {
			return
		}
		for _, claim := range m.keepers(station) {
			if claim.Router == m.view.Self() {
				m.verify(now, claim.MAC)
			} else {
				m.out.Tell(claim.Router.ID, []wire.Update{{Client: claim.MAC, Elsewhere: true}})
			}
		}
	}
	m.crossing[station] = func(now time.Time) {
		if m.IsOn(station, network) || m.cross(now, station, network) {
			hear(now)
		}
	}
}

// keepers returns the claims of the routers that serve a station, and can be asked about it.
func (m *Machine) keepers(station addr.MAC) (claims []linkstate.Claim) {
	for _, l := range m.view.Station(station) {
		claims = append(claims, m.view.DataGroup(l.MAC)...)
	}
	return slices.DeleteFunc(claims, func(c linkstate.Claim) bool { return !c.Router.Features.Has(wire.FeatureNetworks) })
}

// cross takes a station's clients onto a network, unless a router keeps them.
func (m *Machine) cross(now time.Time, station addr.MAC, network string) bool {
	if len(m.keepers(station)) > 0 {
		return false
	}
	lease := *m.view.Station(station)[0].Client
	lease.Network = network
	c := m.refresh(now, lease.MAC)
	return c != nil && m.take(now, c, lease, wire.ReasonHeard) && m.IsOn(station, network)
}

// verify marks a client of ours as away unless it answers.
func (m *Machine) verify(now time.Time, mac addr.MAC) {
	c := m.clients[mac]
	if c == nil || !c.member() {
		return
	}
	m.ifSilent(now, *c.claim, func(now time.Time, silent bool) {
		switch {
		case !c.member():
		case silent:
			m.amend(m.track(now, mac), func(claim *wire.Client) { claim.Away = true })
		default:
			m.out.Refused(Forged, c.claim.Station())
		}
	})
}

// followNetwork forgets what was measured on a client's last network, and goes on with a frame that waits.
func (m *Machine) followNetwork(now time.Time, c *client, lease linkstate.Claim) {
	if c != nil && c.network != lease.Network {
		c.network, c.meter, c.steering = lease.Network, quality.Meter{}, steering{}
	}
	if station := lease.Station(); m.crossing[station] != nil && len(m.keepers(station)) == 0 {
		m.later(now, station, m.crossing[station])
		m.crossing[station] = func(time.Time) {}
	}
}
