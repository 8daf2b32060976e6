// Package lab builds a scenario out of network namespaces, the real daemons and
// ordinary clients, and lets a test or a benchmark act on it.
//
// Actions such as Silence or MoveTo return no error. One that fails is a fault
// of the lab, as is a daemon that ends unasked. The first fault cancels Context,
// ends every wait, and is returned by Close.
package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/sandbox"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

const (
	// StartTime is how long Start waits for the mesh, and again for the leases.
	StartTime    = time.Minute
	pollInterval = 20 * time.Millisecond
)

// Lab is one mesh with its Internet and its clients. Its methods, and those of
// its parts, are safe for concurrent use. Labs do not disturb one another.
type Lab struct {
	Scenario scenario.Scenario
	Nodes    []*Node
	Links    []*Link
	Clients  []*Client
	Internet *Internet
	Far      *Far
	// Dir holds a directory for each node and client, and is removed by Close.
	Dir string
	// Bin is the directory of the daemons; BinDir's answer when left empty.
	Bin string

	ctx              context.Context
	cancel           context.CancelCauseFunc
	air              *air.Air
	access, backbone *air.Medium

	mu        sync.Mutex
	fault     error
	processes []*Process
	closers   []func() error
	calls     []*meter.Call
	transfers []*meter.Transfer
}

// Build makes the namespaces, media and settings files, and starts nothing. The
// process must have called sandbox.Enter.
func Build(ctx context.Context, s scenario.Scenario) (*Lab, error) {
	if !sandbox.Inside() {
		return nil, errors.New("a lab needs the sandbox: call labtest.Main from TestMain, or sandbox.Enter from main")
	}
	if err := s.Check(); err != nil {
		return nil, err
	}
	l := &Lab{Scenario: s.WithDefaults()}
	l.ctx, l.cancel = context.WithCancelCause(ctx)
	if err := l.build(); err != nil {
		return nil, errors.Join(fmt.Errorf("build the lab: %w", err), l.Close())
	}
	return l, nil
}

func (l *Lab) build() (err error) {
	if l.Dir, err = os.MkdirTemp("", "lab"); err != nil {
		return err
	}
	l.OnClose(func() error { return os.RemoveAll(l.Dir) })
	if l.air, err = air.New(); err != nil {
		return err
	}
	l.OnClose(l.air.Close)
	for _, medium := range []**air.Medium{&l.access, &l.backbone} {
		if *medium, err = l.air.Medium(); err != nil {
			return err
		}
	}
	for _, step := range []func() error{l.addInternet, l.addNodes, l.addLinks, l.addClients, l.writeSettings} {
		if err := errors.Join(step(), context.Cause(l.ctx)); err != nil {
			return err
		}
	}
	return nil
}

// Start starts the daemons and waits for them to find one another, then starts
// the clients and waits for their addresses, and for the gateways to hear of their
// leases. It leaves out whatever is Manual.
func (l *Lab) Start() error {
	nodes := slices.DeleteFunc(slices.Clone(l.Nodes), func(n *Node) bool { return n.Spec.Manual })
	for _, n := range nodes {
		n.Start()
	}
	if err := l.AwaitMesh(StartTime, nodes...); err != nil {
		return err
	}
	clients := slices.DeleteFunc(slices.Clone(l.Clients), func(c *Client) bool { return c.Spec.Manual })
	for _, c := range clients {
		c.Start()
	}
	if err := l.Await(StartTime, func() error {
		for _, c := range clients {
			// The DHCP script logs a lease last, once its routes are in too.
			if dhcp := c.DHCP(); !c.Addr().IsValid() || dhcp != nil && !strings.Contains(dhcp.Log(), ": address ") {
				return fmt.Errorf("client %s has no address", c.Name)
			}
		}
		return nil
	}); err != nil {
		return err
	}
	return l.awaitLeases(nodes, clients)
}

// awaitLeases keeps a client from roaming before the news of its arrival has spread.
func (l *Lab) awaitLeases(nodes []*Node, clients []*Client) error {
	return l.Await(StartTime, func() error {
		for _, n := range nodes {
			if n.Uplink == nil {
				continue
			}
			known, err := n.Clients()
			for _, c := range clients {
				if c.DHCP() != nil && !slices.ContainsFunc(known, func(seen control.Client) bool { return seen.MAC == c.MAC }) {
					return errors.Join(fmt.Errorf("%s does not know client %s", n.Name, c.Name), err)
				}
			}
		}
		return nil
	})
}

// Close ends every process and removes everything. It returns the first fault.
func (l *Lab) Close() error {
	l.cancel(errors.New("the lab is closed"))
	l.mu.Lock()
	closers, fault := l.closers, l.fault
	l.closers = nil
	l.mu.Unlock()
	for _, closer := range slices.Backward(closers) {
		fault = errors.Join(fault, closer())
	}
	return fault
}

// OnClose has Close call f, before everything that was set up earlier.
func (l *Lab) OnClose(f func() error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closers = append(l.closers, f)
}

// Context ends at the first fault, which is its cause, or at Close.
func (l *Lab) Context() context.Context { return l.ctx }

// Check makes err, unless it is nil, a fault of the lab.
func (l *Lab) Check(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil && l.ctx.Err() == nil {
		l.fault = err
		l.cancel(err)
	}
}

// Await polls until condition returns nil. Past the limit, it returns the
// condition's last complaint.
func (l *Lab) Await(limit time.Duration, condition func() error) error {
	for deadline := time.Now().Add(limit); ; {
		began := time.Now()
		err := condition()
		if err == nil {
			return nil
		}
		if began.After(deadline) {
			return fmt.Errorf("after %v: %w", limit, err)
		}
		// A costly condition is asked less often, to leave the mesh the processor.
		if err := l.Sleep(max(pollInterval, min(time.Since(began), 10*pollInterval))); err != nil {
			return err
		}
	}
}

// Sleep lets time pass, unless the lab ends first.
func (l *Lab) Sleep(d time.Duration) error {
	select {
	case <-time.After(d):
	case <-l.ctx.Done():
	}
	return context.Cause(l.ctx)
}

// Namespace adds an empty namespace that lasts as long as the lab.
func (l *Lab) Namespace() (*netns.Namespace, error) {
	ns, err := netns.New()
	if err == nil {
		l.OnClose(ns.Close)
	}
	return ns, err
}

// Node returns the named node, and panics if the scenario has none.
func (l *Lab) Node(name string) *Node {
	return find(l.Nodes, "node "+name, func(n *Node) bool { return n.Name == name })
}

// Client returns the named client, and panics if the scenario has none.
func (l *Lab) Client(name string) *Client {
	return find(l.Clients, "client "+name, func(c *Client) bool { return c.Name == name })
}

func find[T any](all []T, what string, match func(T) bool) T {
	i := slices.IndexFunc(all, match)
	if i < 0 {
		panic("the scenario has no " + what)
	}
	return all[i]
}
