package lab

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"smesh/shared/node/control"
)

// Ask sends a request to a node's daemon.
func Ask[Result, Args any](n *Node, command control.Command, args Args) (Result, error) {
	result, err := control.Call[Result](n.lab.ctx, n.RunDir(), command, args)
	if err != nil {
		err = fmt.Errorf("ask %s for %s: %w", n.Name, command, err)
	}
	return result, err
}

// Status asks the daemon for its status.
func (n *Node) Status() (control.Status, error) {
	return Ask[control.Status](n, control.CommandStatus, control.None{})
}

// Routes asks the daemon for its routes to nodes.
func (n *Node) Routes() ([]control.Route, error) {
	return Ask[[]control.Route](n, control.CommandRoutes, control.None{})
}

// Clients asks the daemon for the clients of the whole mesh.
func (n *Node) Clients() ([]control.Client, error) {
	return Ask[[]control.Client](n, control.CommandClients, control.None{})
}

// Flows asks a gateway for its flows.
func (n *Node) Flows() ([]control.Flow, error) {
	return Ask[[]control.Flow](n, control.CommandFlows, control.None{})
}

// Events asks the daemon for the events after a sequence number.
func (n *Node) Events(after uint64) ([]control.Event, error) {
	return Ask[[]control.Event](n, control.CommandEvents, control.EventsRequest{After: after})
}

// Count returns the sum of the daemon's named counters. It is a fault if the
// daemon does not answer.
func (n *Node) Count(names ...string) (sum uint64) {
	status, err := n.Status()
	n.lab.Check(err)
	for _, name := range names {
		sum += status.Counters[name]
	}
	return sum
}

// Gateways returns the nodes that have an uplink.
func (l *Lab) Gateways() []*Node {
	return slices.DeleteFunc(slices.Clone(l.Nodes), func(n *Node) bool { return n.Uplink == nil })
}

// Routers returns the nodes that serve clients.
func (l *Lab) Routers() []*Node {
	return slices.DeleteFunc(slices.Clone(l.Nodes), func(n *Node) bool { return n.Access == nil })
}

// AwaitMesh waits until each of the nodes is ready and reaches all the others,
// and has chosen a gateway if there is one among them.
func (l *Lab) AwaitMesh(limit time.Duration, nodes ...*Node) error {
	const atOnce = 16 // on a busy machine, each answer waits long for its turn
	waiting := nodes
	return l.Await(limit, func() error {
		for count := 1; len(waiting) > 0; count = min(2*count, atOnce) {
			errs := make([]error, min(count, len(waiting)))
			var asking sync.WaitGroup
			for i := range errs {
				asking.Go(func() { errs[i] = waiting[i].reaches(nodes) })
			}
			asking.Wait()
			for _, err := range errs {
				if err != nil {
					return err
				}
				waiting = waiting[1:]
			}
		}
		return nil
	})
}

func (n *Node) reaches(nodes []*Node) error {
	status, err := n.Status()
	if err != nil {
		return err
	}
	if !status.Ready {
		return fmt.Errorf("%s is not ready", n.Name)
	}
	for _, other := range nodes {
		if !slices.ContainsFunc(status.Nodes, func(seen control.Node) bool { return seen.Name == other.Name }) {
			return fmt.Errorf("%s does not reach %s", n.Name, other.Name)
		}
		if other.Uplink != nil && status.Gateway == "" {
			return fmt.Errorf("%s has no gateway", n.Name)
		}
	}
	return nil
}

// SeenBy returns a node's account of the client.
func (c *Client) SeenBy(n *Node) (control.Client, error) {
	clients, err := n.Clients()
	if err != nil {
		return control.Client{}, err
	}
	for _, seen := range clients {
		if seen.MAC == c.MAC {
			return seen, nil
		}
	}
	return control.Client{}, fmt.Errorf("%s does not know client %s", n.Name, c.Name)
}

// AwaitRouter waits until the router, by its own account, serves the client alone.
func (c *Client) AwaitRouter(limit time.Duration, router *Node) error {
	return c.lab.Await(limit, func() error {
		seen, err := c.SeenBy(router)
		if err == nil && (seen.Router != router.Name || len(seen.Members) > 1) {
			err = fmt.Errorf("%s is served by %q with data group %v, not by %s alone", c.Name, seen.Router, seen.Members, router.Name)
		}
		return err
	})
}
