package handoff

import (
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// answerWait is how long an address has to show that it is still in use, while
// another device of its station waits.
const answerWait = time.Second / 2

// home returns the router that serves one of a station's clients, if any does.
func (m *Machine) home(station addr.MAC) *linkstate.Peer {
	for _, l := range m.view.Station(station) {
		if l.Router.Reachable && !l.Away {
			return l.Router
		}
	}
	return nil
}

// bringAlong takes the other clients of the station of one just taken: they
// share its link, and a silent one would never show that it has moved.
func (m *Machine) bringAlong(now time.Time, first *client) {
	for _, l := range m.view.Station(first.claim.Station()) {
		if c := m.track(now, l.MAC); c != nil && !m.leads(c) {
			c.heardAt, c.meter, c.steering = now, first.meter, steering{}
			lease := *l.Client
			lease.Network = first.claim.Network
			m.take(now, c, lease, wire.ReasonStation)
		}
	}
}

// ifSilent probes a client's address, and later says whether it stayed silent.
func (m *Machine) ifSilent(now time.Time, l wire.Client, then func(now time.Time, silent bool)) {
	c, asked := m.track(now, l.MAC), now
	if c != nil && m.later(now.Add(answerWait), l.Station(), func(now time.Time) {
		held, _ := m.view.Lease(l.MAC)
		then(now, held.Client != nil && held.Address == l.Address && !c.shownAt.After(asked))
	}) {
		c.call(now)
	}
}

// replaceOwn follows a new fixed address, which is served at once as a further
// device's. If the station's own address has gone, it takes that one's place.
func (m *Machine) replaceOwn(now time.Time, fixed wire.Client) {
	old, ok := m.view.Lease(fixed.Behind)
	if !ok {
		return
	}
	m.ifSilent(now, *old.Client, func(now time.Time, silent bool) {
		c := m.clients[fixed.MAC]
		if !silent || c == nil || !m.leads(c) || c.claim.Address != fixed.Address {
			return
		}
		if own := m.refresh(now, old.MAC); own != nil {
			m.release(now, c)
			own.paid, own.meter, own.steering = true, c.meter, steering{}
			m.take(now, own, wire.Client{MAC: old.MAC, Address: fixed.Address, Name: old.Name, Network: fixed.Network, Static: true}, wire.ReasonHeard)
		}
	})
}
