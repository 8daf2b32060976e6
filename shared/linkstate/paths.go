package linkstate

import (
	"container/heap"
	"slices"
	"time"

	"smesh/shared/wire"
)

// Path is the best way to a node.
type Path struct {
	Cost     Cost
	Hops     int
	FirstHop Hop
	// Suspect says that one of its links has fallen silent, or the node itself has.
	Suspect bool
	// RoundTrip is that of its links when idle, and Queue what waits in them now. Both are coarse.
	RoundTrip, Queue time.Duration
	// CrossesInternet says that one of its links runs over two gateways' uplinks,
	// and InternetCost is the part of Cost that such links make up.
	CrossesInternet bool
	InternetCost    Cost
}

// extend returns the path with one more link, as each of its ends describes it.
func (p Path) extend(near, far *Peer, out, back wire.Link) Path {
	congested := near.Load.Congested || far.Load.Congested
	cost, queue := max(linkCost(out, congested), linkCost(back, congested)), millis(max(out.QueueMS, back.QueueMS))
	if (out.Suspect || back.Suspect) && (near.IsExit() || far.IsExit()) {
		cost *= 2 // a line that is only full will do better
	}
	if out.Internet || back.Internet {
		p.CrossesInternet, p.InternetCost = true, p.InternetCost+cost
		if congested { // the uplinks' checks know of it sooner
			queue = max(queue, near.Load.Delay+far.Load.Delay)
		}
	}
	p.Cost, p.Hops, p.Suspect = p.Cost+cost, p.Hops+1, p.Suspect || out.Suspect || back.Suspect
	p.RoundTrip, p.Queue = p.RoundTrip+max(roundTrip(out), roundTrip(back)), p.Queue+queue
	return p
}

// roundTrip falls back on a wired link's cost, which is all that older nodes tell of it.
func roundTrip(l wire.Link) time.Duration {
	if l.RoundTripMS == 0 && l.Wired && l.Cost > wireOverhead && l.Cost < lastResort {
		return 2 * time.Duration(l.Cost-wireOverhead) * time.Microsecond
	}
	return millis(l.RoundTripMS)
}

// visit is a node's state in one run of Dijkstra's algorithm.
type visit struct {
	seen, done bool
	Path
}

type candidate struct {
	peer *Peer
	cost Cost
}

type frontier []candidate

func (f frontier) Len() int      { return len(f) }
func (f frontier) Swap(i, j int) { f[i], f[j] = f[j], f[i] }
func (f frontier) Less(i, j int) bool {
	return f[i].cost < f[j].cost || (f[i].cost == f[j].cost && f[i].peer.ID < f[j].peer.ID)
}

// Push and Pop only resize, so that no candidate is boxed.
func (f *frontier) Push(any) {}

func (f *frontier) Pop() any {
	*f = (*f)[:len(*f)-1]
	return nil
}

func linkCost(l wire.Link, congested bool) Cost {
	if l.Internet && congested {
		return hybrid(lastResort, false)
	}
	return hybrid(l.Cost, l.Wired)
}

// route computes the shortest paths, if the topology has changed. A link counts
// only if both ends advertise it, and at the higher of their two costs, so all
// nodes with the same records agree and their next hops form no loop.
func (m *Machine) route(now time.Time) {
	v := &m.view
	if !v.stale {
		return
	}
	v.stale, m.change.Topology = false, true
	for _, a := range m.adjacent {
		a.tree.behind = nil
	}
	m.explore(v.self)
	m.keepToLines()
	doubts := slices.ContainsFunc(v.sorted, func(p *Peer) bool {
		return p.visit.done && slices.ContainsFunc(p.Links, func(l wire.Link) bool { return l.Suspect })
	})
	for _, p := range v.sorted {
		if p.Path = p.visit.Path; doubts && p != v.self && p.visit.done {
			p.Suspect = p.Suspect || v.silent(p)
		}
		if p.Reachable == p.visit.done {
			continue
		}
		if m.dormant(now, p) { // neighbours may have forgotten it
			for _, a := range m.adjacent {
				a.inquire(p)
			}
		}
		p.Reachable, p.Since, m.trainAt = p.visit.done, now, now.Add(trainCalm)
		m.change.Nodes = append(m.change.Nodes, p.ID)
		m.touchClients(p)
	}
}

// explore leaves the shortest paths from a root in each peer's visit.
func (m *Machine) explore(root *Peer) {
	for _, p := range m.view.sorted {
		p.visit = visit{}
	}
	root.visit.seen = true
	for queue := (frontier{{peer: root}}); len(queue) > 0; {
		near := queue[0].peer
		heap.Pop(&queue)
		if !near.visit.done {
			near.visit.done = true
			m.relax(root, near, &queue)
		}
	}
}

func (m *Machine) relax(root, near *Peer, queue *frontier) {
	for _, l := range near.Links {
		far := m.view.peers[l.To]
		if far == nil || far.visit.done || !far.Address.IsValid() || m.view.banned[l.To] {
			continue
		}
		back := linkTo(far.Links, near.ID)
		if back < 0 {
			continue
		}
		next := visit{seen: true, Path: near.visit.extend(near, far, l, far.Links[back])}
		if near == root {
			next.FirstHop = Hop{Node: l.To}
		}
		if near == root && root == m.view.self {
			a := m.adjacency(l.To)
			if a == nil {
				continue
			}
			next.FirstHop = a.link.Hop
		}
		if !far.visit.seen || next.Cost < far.visit.Cost {
			far.visit = next
			*queue = append(*queue, candidate{far, next.Cost})
			heap.Push(queue, nil)
		}
	}
}
