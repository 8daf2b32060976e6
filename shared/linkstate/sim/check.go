package sim

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
)

// island returns the running nodes that links join to n.
func island(n *Node) []*Node {
	found, seen := []*Node{n}, map[*Node]bool{n: true}
	for i := 0; i < len(found); i++ {
		for _, l := range found[i].links {
			if l.far.Running() && !seen[l.far] {
				seen[l.far], found = true, append(found, l.far)
			}
		}
	}
	return found
}

// CheckRoutes returns the first way in which the mesh has not converged: each
// running node must reach just its island, by next hops that form no loop, with
// the same records as their origins and with an address of its own.
func (n *Network) CheckRoutes() error {
	for _, from := range n.Nodes {
		if !from.Running() {
			continue
		}
		nodes, addresses := island(from), map[netip.Addr]*Node{}
		if reached := len(slices.Collect(from.View().Reachable())); reached != len(nodes) {
			return fmt.Errorf("%s reaches %d nodes of %d", from.Name, reached, len(nodes))
		}
		for _, to := range nodes {
			if err := n.walk(from, to); err != nil {
				return err
			}
			theirs, ours := to.View().Self(), from.View().Peer(to.ID)
			if !reflect.DeepEqual(ours.Node, theirs.Node) {
				return fmt.Errorf("%s has an old record of %s", from.Name, to.Name)
			}
			if other := addresses[theirs.Address]; other != nil {
				return fmt.Errorf("%s and %s both have %s", other.Name, to.Name, theirs.Address)
			}
			addresses[theirs.Address] = to
		}
	}
	return nil
}

func (n *Network) walk(from, to *Node) error {
	at := from
	for range n.Nodes {
		if at == to {
			return nil
		}
		p := at.View().Peer(to.ID)
		if p == nil || !p.Reachable {
			return fmt.Errorf("%s has no route to %s", at.Name, to.Name)
		}
		next := n.byID[p.FirstHop.Node]
		if !next.Running() || !at.linked(p.FirstHop.Interface, next) {
			return fmt.Errorf("%s routes to %s over a dead link", at.Name, to.Name)
		}
		at = next
	}
	return fmt.Errorf("the route from %s to %s loops", from.Name, to.Name)
}
