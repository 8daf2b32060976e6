package balance_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// site is a lab with the gateways near and far, and a client.
type site struct {
	*lab.Lab
	t                 *testing.T
	client            *lab.Client
	router, near, far *lab.Node
}

func start(t *testing.T, s scenario.Scenario) site {
	t.Helper()
	l := labtest.Start(t, s)
	m := site{Lab: l, t: t, client: l.Clients[0], router: l.Clients[0].Associated(), near: l.Node("near"), far: l.Node("far")}
	t.Cleanup(func() {
		if events, _ := m.router.Events(0); t.Failed() {
			routes, _ := m.router.Output(m.router.Command("routes"))
			t.Log("\n" + routes)
			for _, e := range events {
				t.Log(e.Time.Format(time.StampMilli), e.Kind, e.From, e.To, e.Reason)
			}
		}
	})
	m.awaitChoice(m.near)
	return m
}

func (m site) await(condition func() error) {
	m.t.Helper()
	labtest.Must(m.t, m.Await(labtest.Patience, condition))
}

// awaitChoice waits until the router has the gateway for new flows, and its kernel too.
func (m site) awaitChoice(want *lab.Node) {
	m.t.Helper()
	for range 2 { // the kernel is told after the status is
		m.await(func() error {
			status, err := m.router.Status()
			if err == nil && status.Gateway != want.Name {
				err = fmt.Errorf("%s has chosen %q, not %s", m.router.Name, status.Gateway, want.Name)
			}
			return err
		})
	}
}

// awaitResident waits until the client's unknown UDP flows count as new.
func (m site) awaitResident() {
	m.t.Helper()
	m.await(func() error {
		out, err := m.router.Run("nft", "list", "set", "ip", "smesh_balance", "residents")
		if err == nil && !strings.Contains(out, m.client.Addr().String()) {
			err = fmt.Errorf("the client is not in %s", out)
		}
		return err
	})
}

func (m site) awaitCongested(gateway *lab.Node) {
	m.t.Helper()
	m.await(func() error {
		status, err := m.router.Status()
		for _, n := range status.Nodes {
			if n.Name == gateway.Name && !n.Uplink.Congested {
				return fmt.Errorf("the uplink of %s is %+v", n.Name, *n.Uplink)
			}
		}
		return err
	})
}

func (m site) call(options meter.CallOptions) *meter.Call {
	m.t.Helper()
	return labtest.Call(m.t, m.client, m.Far, options)
}

// flood sends 2.4 Mbit/s. Unlike TCP, it keeps a queue full.
func (m site) flood(direction meter.Direction) *meter.Call {
	m.t.Helper()
	return m.call(meter.CallOptions{Direction: direction, Size: 1200, Interval: 4 * time.Millisecond})
}

func (m site) wantOwner(what string, source netip.AddrPort, want *lab.Node) {
	m.t.Helper()
	if got := m.GatewayAt(source.Addr()); got != want {
		m.t.Errorf("%s comes from %s, which is not %s", what, source, want.Name)
	}
}

// wantUnused fails if any packet of a client passes a gateway.
func (m site) wantUnused(gateways ...*lab.Node) {
	m.t.Helper()
	for _, g := range gateways {
		before := tunnelled(m.t, g)
		labtest.Must(m.t, m.Sleep(500*time.Millisecond))
		after := tunnelled(m.t, g)
		if in, out := after.in-before.in, after.out-before.out; in+out > 0 {
			m.t.Errorf("%s has no flows, but took %d packets from its tunnel and sent %d", g.Name, in, out)
		}
	}
}

type packets struct{ in, out int }

// A gateway's probes pass its tunnel too, under a node's alias. Loading this again keeps the counts.
const countClients = `table ip tunnelled {
	counter taken {}
	counter sent {}
	chain taken { type filter hook prerouting priority -500; iifname "smesh0" ip saddr != 10.0.0.0/16 counter name taken accept; }
	chain sent { type filter hook postrouting priority 500; oifname "smesh0" ip daddr != 10.0.0.0/16 counter name sent accept; }
}`

// tunnelled counts clients' packets since its first call for a node.
func tunnelled(t *testing.T, n *lab.Node) packets {
	t.Helper()
	labtest.Must(t, n.Nft(countClients))
	in, err := n.Counter("tunnelled", "taken")
	labtest.Must(t, err)
	out, err := n.Counter("tunnelled", "sent")
	labtest.Must(t, err)
	return packets{in, out}
}

// flowing waits until packets that are sent from now on arrive in both directions.
func (m site) flowing(calls ...*meter.Call) {
	m.t.Helper()
	for _, call := range calls {
		labtest.Must(m.t, labtest.AwaitCall(m.Lab, call))
	}
}
