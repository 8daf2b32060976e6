package linkstate

import (
	"container/heap"
	"time"

	"smesh/shared/wire"
)

// visit is a node's state in one run of Dijkstra's algorithm.
type visit struct {
	seen, done bool
	cost       Cost
	hops       int
	first      Hop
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
		return hybrid(dampedCost, false)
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
	for _, p := range v.sorted {
		p.Cost, p.Hops, p.FirstHop = p.visit.cost, p.visit.hops, p.visit.first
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
		congested := near.Load.Congested || far.Load.Congested
		next := visit{seen: true, hops: near.visit.hops + 1, first: near.visit.first}
		next.cost = near.visit.cost + max(linkCost(l, congested), linkCost(far.Links[back], congested))
		if near == root {
			next.first = Hop{Node: l.To}
		}
		if near == root && root == m.view.self {
			a := m.adjacency(l.To)
			if a == nil {
				continue
			}
			next.first = a.link.Hop
		}
		if !far.visit.seen || next.cost < far.visit.cost {
			far.visit = next
			*queue = append(*queue, candidate{far, next.cost})
			heap.Push(queue, nil)
		}
	}
}
