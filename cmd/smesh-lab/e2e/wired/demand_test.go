package wired_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/standing"
)

// islands has a gateway on each.
func islands(t *testing.T, uplinks ...scenario.Uplink) *lab.Lab {
	t.Helper()
	s := scenario.Scenario{Clients: []scenario.Client{{Name: "phone"}}}
	for i := range uplinks {
		s.Nodes = append(s.Nodes, scenario.Node{Name: fmt.Sprint("g", i), At: scenario.Point{1000 * float64(i), 0}, Uplink: &uplinks[i]})
	}
	return labtest.Build(t, s)
}

// awaitLinks returns the gateways that one has links to, once they are as wanted.
func awaitLinks(t *testing.T, l *lab.Lab, n *lab.Node, wanted func([]*lab.Node) bool) (linked []*lab.Node) {
	t.Helper()
	must(t, l.Await(2*patience, func() error {
		status, err := n.Status()
		var names []string
		linked = nil
		for _, node := range status.Nodes {
			for _, link := range node.Links {
				if far := l.Node(node.Name); link.ToID == status.ID {
					names, linked = append(names, node.Name), append(linked, far)
				}
			}
		}
		if err == nil && !wanted(linked) {
			err = fmt.Errorf("%s has links to %v", n.Name, names)
		}
		return err
	}))
	return linked
}

func TestIdleLinksGoAndOneComesUpForTraffic(t *testing.T) {
	t.Parallel()
	l := islands(t, make([]scenario.Uplink, 8)...) // each lists all, and so begins by dialling all
	must(t, l.Start())
	owner, phone := l.Nodes[0], l.Client("phone")
	must(t, phone.AwaitGateway(patience, owner))
	must(t, l.Await(patience, func() error {
		if !slices.ContainsFunc(l.Nodes, func(n *lab.Node) bool { return n.Count("wired_links_dropped") > 0 }) {
			return errors.New("WireGuard keeps all its peers")
		}
		return nil
	}))
	var kept []*lab.Node
	for _, n := range slices.Backward(l.Nodes) {
		kept = awaitLinks(t, l, n, func(linked []*lab.Node) bool { return len(linked) <= standing.Degree })
	}
	far := l.Nodes[slices.IndexFunc(l.Nodes, func(n *lab.Node) bool { return n != owner && !slices.Contains(kept, n) })]

	call := labtest.Call(t, phone, l.Far, meter.CallOptions{})
	phone.Roam(far, lab.Roam{})
	must(t, phone.AwaitRouter(patience, far))
	must(t, labtest.AwaitCall(l, call))
	roamed := time.Now()
	awaitLinks(t, l, owner, func(linked []*lab.Node) bool { return slices.Contains(linked, far) })
	t.Log("linked after", time.Since(roamed).Round(ms))
	must(t, labtest.AwaitCall(l, call))
	up, down := call.Stop()
	for _, trace := range []meter.Trace{up, down} {
		if stats := trace.Between(roamed, time.Now()).Stats(); stats.Lost > 0 || stats.WrongSource > 0 {
			t.Errorf("while the link came up: %v", stats)
		}
	}
	for _, n := range l.Nodes {
		if lost := n.Count("links_lost"); lost > 0 {
			t.Errorf("%s has lost %d links", n.Name, lost)
		}
	}
}

func TestGatewaysBehindNATsOutliveTheOneThatTheyList(t *testing.T) {
	t.Parallel()
	open, hidden := scenario.Uplink{Peers: []string{"g0"}}, scenario.Uplink{Peers: []string{"g0"}, NAT: true}
	l := islands(t, scenario.Uplink{Peers: []string{}}, open, hidden, hidden, hidden, hidden, hidden, hidden)
	l.Nodes[6].RunReleased(true)
	must(t, l.Start())
	l.Nodes[0].Kill()
	awaitLinks(t, l, l.Nodes[1], func(linked []*lab.Node) bool {
		return len(linked) == len(l.Nodes)-2 && !slices.Contains(linked, l.Nodes[0])
	})
	must(t, l.AwaitMesh(patience, l.Nodes[1:]...))
}
