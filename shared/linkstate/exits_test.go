package linkstate_test

import (
	"testing"
	"time"

	"smesh/shared/linkstate"
	"smesh/shared/linkstate/medium"
	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

// underExit joins two sites by air, and each to an exit by its line.
func underExit(t *testing.T, seed uint64, lines ...medium.Profile) (net *sim.Network, exit *sim.Node, sites []*sim.Node) {
	t.Helper()
	net = sim.New(seed)
	exit = net.Add()
	exit.Gateway = true
	for _, line := range lines {
		line.StallEvery = 0
		site := net.Add()
		site.Gateway, sites = true, append(sites, site)
		sim.ConnectBy(site, exit, sim.Wire, line)
	}
	build(t, net, len(lines)+1, [2]int{1, 2})
	exit.Publish(wire.Record{Gateway: &wire.Gateway{Healthy: true, Exit: true}})
	exit.Poke()
	net.Run(10 * time.Second)
	return net, exit, sites
}

func TestASiteKeepsToItsLineHoweverSlowOrFull(t *testing.T) {
	net, exit, sites := underExit(t, 1, medium.Satellite, medium.Fibre)
	sites[0].Publish(wire.Record{Load: &wire.Load{Congested: true}})
	sites[0].Poke()
	net.Run(2 * time.Second)
	if via(net, sites[0], exit) != exit || via(net, exit, sites[0]) != sites[0] {
		t.Error("the slow site's packets take the other's line")
	}
}

func TestACallTakesAnotherLineWithin500ms(t *testing.T) {
	const interval = 20 * time.Millisecond
	for _, lines := range [][]medium.Profile{{medium.DSL, medium.LTE}, {medium.LTE, medium.DSL}} {
		worst := 0
		for seed := range uint64(40) {
			net, exit, sites := underExit(t, seed, lines...)
			// The other line is full in every second run.
			sites[1].Publish(wire.Record{Load: &wire.Load{Congested: seed%2 == 1}})
			sites[1].Poke()
			up, down := sites[0].Stream(exit, interval, 200), exit.Stream(sites[0], interval, 200)
			net.Run(3*time.Second + time.Duration(seed)*37*time.Millisecond)
			sim.Cut(sites[0], exit)
			net.Run(2 * time.Second)
			up.Stop()
			down.Stop()
			net.Run(time.Second)
			worst = max(worst, up.Lost(), down.Lost())
			if linkstate.Lined(sites[1].View().Peer(sites[0].ID), sites[1].View().Peer(exit.ID)) {
				t.Errorf("seed %d: the line that was cut counts as sound", seed)
			}
		}
		t.Logf("%v: at worst %v", lines[0], time.Duration(worst)*interval)
		if time.Duration(worst)*interval > 500*time.Millisecond {
			t.Errorf("a cut of the %v line loses up to %d packets", lines[0], worst)
		}
	}
}
