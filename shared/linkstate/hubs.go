package linkstate

import (
	"slices"
	"time"

	"smesh/shared/wire"
)

// While the backlog is busy, it leaves out each link that has a way round by a hub: a neighbour of
// both ends with a lower ID than theirs. That way's links are in turn left out only for a lower
// hub still, so all nodes stay connected. Among eight neighbours, about three links remain.

// busyGaps is how long after a batch the backlog counts as busy. A large mesh thus nearly always is.
const busyGaps = 5

// chooseHubs follows a change of this node's links, or of a neighbour's.
func (m *Machine) chooseHubs() {
	for _, a := range m.adjacent {
		direct := a.link.said
		good := func(l wire.Link) bool { return !l.Suspect && !muchWorse(l, direct) }
		a.tree.bypassed = slices.ContainsFunc(m.adjacent, func(by *adjacency) bool {
			hub := m.view.peers[by.link.Node]
			if hub == nil || hub.ID >= min(m.cfg.ID, a.link.Node) || !good(by.link.said) {
				return false
			}
			on := linkTo(hub.Links, a.link.Node)
			return on >= 0 && good(hub.Links[on])
		})
	}
}

// followBacklog notes whether it is busy, and keeps the hubs right while it is.
func (m *Machine) followBacklog(now time.Time) {
	b := &m.backlog
	if b.busy = m.view.lag > 0 || now.Sub(b.passing.paidUntil) < busyGaps*m.batchGap(); b.busy && b.hubsStale {
		b.hubsStale = false
		m.chooseHubs()
	}
}

// leftToHub reports whether a neighbour gets the backlog from others.
func (m *Machine) leftToHub(a *adjacency) bool { return m.backlog.busy && a.tree.bypassed }
