package linkstate

import (
	"maps"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	linksPerSlot = 32

	// Every change of a node's links is flooded, and makes every node compute its
	// paths. So a spare link, or the end of a suspicion, waits for spareHold after the
	// change before it, and a new cost for a pause that doubles while changes keep
	// coming. These pace the flood, and wait for nobody.
	spareHold   = 200 * time.Millisecond
	minCostHold = 250 * time.Millisecond
	maxCostHold = 4 * time.Second
	// A cost that only drifts also waits for so many of the backlog's gaps, which grow with the mesh.
	driftGaps = 10
)

// advertising paces the changes of this node's links.
type advertising struct {
	// unsaid is set while the links may differ from those published.
	unsaid   bool
	saidAt   time.Time
	costHold time.Duration
	// shunned prices all links as a last resort.
	shunned bool
}

// Shun has paths go around this node wherever they can, or no longer.
func (m *Machine) Shun(shunned bool) {
	if ad := &m.own.advertising; ad.shunned != shunned {
		ad.shunned, ad.unsaid, ad.costHold = shunned, true, 0
	}
}

func (ad *advertising) link(a *adjacency) wire.Link {
	l := a.link.said
	if ad.shunned {
		l.Cost = lastResort
	}
	return l
}

// advertise publishes the best link to each neighbour.
func (m *Machine) advertise(now time.Time) {
	if m.started {
		m.heardOfSelf(now, 0)
	}
	ad := &m.own.advertising
	if m.linksStale {
		m.linksStale, ad.unsaid, m.backlog.hubsStale = false, true, true
		m.chooseLinks(now)
	}
	if !ad.unsaid {
		return
	}
	pages := map[wire.Slot][]wire.Link{}
	for _, a := range m.adjacent {
		pages[a.page] = append(pages[a.page], ad.link(a))
	}
	hold, changed := m.hold(now)
	if changed && m.started {
		if !m.due(now, ad.saidAt.Add(hold)) {
			return
		}
		if now.Sub(ad.saidAt) > 2*maxCostHold {
			ad.costHold = 0
		}
		ad.saidAt, ad.costHold = now, min(max(2*ad.costHold, minCostHold), maxCostHold)
	}
	ad.unsaid = false
	for slot := firstLinkSlot; slot <= firstLinkSlot+MaxNeighbours/linksPerSlot; slot++ {
		var raw []byte
		if links := pages[slot]; links != nil {
			raw = wire.Encode(wire.Record{Links: links})
		}
		m.write(slot, raw)
	}
}

// hold returns how long the difference between the links and those published can
// wait, and whether there is one. A lost or suspect link cannot, and the only one to a node waits only for lag.
func (m *Machine) hold(now time.Time) (hold time.Duration, changed bool) {
	published, kept := m.view.self.Links, 0
	costHold := m.own.advertising.costHold + 4*m.view.lag
	hold = max(costHold, driftGaps*(m.batchGap()+4*m.view.lag))
	for _, a := range m.adjacent {
		at := linkTo(published, a.link.Node)
		if at >= 0 {
			was, is := published[at], m.own.advertising.link(a)
			switch {
			case is.Suspect && !was.Suspect:
				return 0, true
			case was.Suspect && !is.Suspect:
				hold = min(hold, costHold, spareHold)
			case muchWorse(is, was) || muchWorse(was, is):
				hold = min(hold, costHold)
			}
			kept, changed = kept+1, changed || was != is
			continue
		}
		wait := m.lagPause(now)
		if p := m.view.peers[a.link.Node]; p != nil && p.Reachable {
			wait += spareHold
		}
		hold, changed = min(hold, costHold, wait), true
	}
	if kept < len(published) {
		return 0, true
	}
	return hold, changed
}

// chooseLinks keeps an adjacency for each neighbour, on the best link to it.
func (m *Machine) chooseLinks(now time.Time) {
	best := map[addr.NodeID]*neighbour{}
	for _, n := range m.neighbours {
		if b := best[n.Node]; n.up && (b == nil || m.linkCost(n) < m.linkCost(b)) {
			best[n.Node] = n
		}
	}
	used := map[wire.Slot]int{}
	m.adjacent = slices.DeleteFunc(m.adjacent, func(a *adjacency) bool {
		link := best[a.link.Node]
		delete(best, a.link.Node)
		m.view.stale = m.view.stale || link != a.link
		if link != nil {
			a.link = link
			used[a.page]++
		}
		return link == nil
	})
	for _, id := range slices.Sorted(maps.Keys(best)) {
		a := &adjacency{link: best[id], page: firstLinkSlot}
		for used[a.page] >= linksPerSlot {
			a.page++
		}
		used[a.page]++
		m.adjacent, m.view.stale = append(m.adjacent, a), true
		m.resync(now, a)
	}
}

// linkCost ranks the links to one neighbour.
func (m *Machine) linkCost(n *neighbour) Cost {
	far := m.view.peers[n.Node]
	return linkCost(n.said, m.view.self.Load.Congested || (far != nil && far.Load.Congested))
}
