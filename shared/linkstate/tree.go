package linkstate

import (
	"time"

	"smesh/shared/addr"
)

// checkDelay is how long a record can be missing where the tree is broken and
// no link is yet suspect, as behind a daemon that is stopped. A check that comes
// before the record, over a slow path, only brings it sooner.
const checkDelay = 3 * time.Second

// thoroughEvery spaces the checks of what a neighbour should have had from the origin itself, or from a hub.
const thoroughEvery = 30 * time.Second

// relayDelay lets a move's shortcuts, which packets wait for, go ahead of its flood.
const relayDelay = 3 * time.Millisecond

// tree thins the flood of client records, which are most of all records. Each
// goes at once only to the neighbours whose path to its origin leads through
// this node, so a node gets it once rather than from every side. The other
// neighbours are asked later, for many origins at a time, whether they have it.
type tree struct {
	// behind holds the origins that the neighbour reaches through this node, or
	// not at all. It is nil until needed.
	behind              map[addr.NodeID]bool
	skipped             map[addr.NodeID]bool
	checkAt, thoroughAt time.Time
	// relaying is set when others' client records are all that has become due.
	relaying bool
	// bypassed says that the link has a way round by a hub.
	bypassed bool
}

// hurryChecks follows the loss of a link anywhere, which may have cut a record off.
func (m *Machine) hurryChecks() {
	for _, a := range m.adjacent {
		if len(a.tree.skipped) > 0 {
			a.tree.checkAt = time.Unix(0, 0)
		}
	}
}

func (t *tree) skip(origin addr.NodeID) {
	if t.skipped == nil {
		t.skipped = map[addr.NodeID]bool{}
	}
	t.skipped[origin] = true
}

// downstream reports whether a neighbour relies on this node for an origin's records.
func (m *Machine) downstream(a *adjacency, origin *Peer) bool {
	neighbour := m.view.peers[a.link.Node]
	if neighbour == nil || !origin.Reachable {
		return true
	}
	if a.tree.behind == nil {
		a.tree.behind = map[addr.NodeID]bool{}
		m.explore(neighbour)
		for _, p := range m.view.sorted {
			if !p.visit.done || p.visit.FirstHop.Node == m.cfg.ID {
				a.tree.behind[p.ID] = true
			}
		}
	}
	return a.tree.behind[origin.ID]
}

// checkSkipped asks a neighbour about the origins that it has not been sent.
func (m *Machine) checkSkipped(now time.Time, a *adjacency) {
	t := &a.tree
	if len(t.skipped) == 0 {
		return
	}
	if t.checkAt.IsZero() { // with jitter, so that one end's question saves the other's
		t.checkAt = now.Add(checkDelay - time.Duration(m.cfg.Random.Int64N(int64(checkDelay/4))))
	}
	if !m.due(now, t.checkAt) {
		return
	}
	t.checkAt = time.Time{}
	thorough := now.Sub(t.thoroughAt) > thoroughEvery+16*m.view.lag
	if thorough {
		t.thoroughAt = now
	}
	for id := range t.skipped {
		p := m.view.peers[id]
		if p != nil && !thorough && m.toldByOthers(a, p) {
			continue
		}
		delete(t.skipped, id)
		if _, owed := a.owed[id]; p != nil && !owed && a.has[id] < p.history.version {
			a.owed[id], a.unsent = progress{ask: true}, true
		}
	}
}

// toldByOthers reports that a neighbour should have all that it was not sent of an origin.
// One that has fallen silent may have told only some of its last claim.
func (m *Machine) toldByOthers(a *adjacency, origin *Peer) bool {
	h, has := &origin.history, a.has[origin.ID]
	return m.leftToHub(a) && h.pressing <= has || a.hears(origin) && (!origin.Suspect || h.claimed <= has)
}

// hears reports whether the neighbour has a sound link to an origin, which then
// tells it its records itself. Where all hear all, that spares nearly every relay.
func (a *adjacency) hears(origin *Peer) bool {
	at := linkTo(origin.Links, a.link.Node)
	return at >= 0 && origin.Reachable && !origin.Links[at].Suspect
}
