package choice

import (
	"iter"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const ms = time.Millisecond

// mesh lists its gateways nearest first.
type mesh []*linkstate.Peer

func (m mesh) Known() iter.Seq[*linkstate.Peer] { return slices.Values(m) }

func (m mesh) Outlets() []*linkstate.Peer {
	return slices.DeleteFunc(slices.Clone(m), func(p *linkstate.Peer) bool { return !p.Reachable || !p.Gateway.Healthy })
}

// gateway lies some hops of 54 Mbit/s away.
func gateway(id addr.NodeID, hops int, load wire.Load) *linkstate.Peer {
	const hop = linkstate.Cost(420 << 28)
	return &linkstate.Peer{
		ID: id, Gateway: &wire.Gateway{Healthy: true}, Load: load, Reachable: true,
		Path: linkstate.Path{Cost: linkstate.Cost(hops) * hop, RoundTrip: time.Duration(hops) * 2 * ms},
	}
}

type line struct {
	roundTrip, depth time.Duration
	down, up         uint32
}

var (
	fibre     = line{4 * ms, 30 * ms, 100_000, 100_000}
	dsl       = line{15 * ms, 500 * ms, 16_000, 1000}
	slowDSL   = line{15 * ms, 500 * ms, 3000, 500}
	lte       = line{50 * ms, 500 * ms, 30_000, 10_000}
	satellite = line{600 * ms, 500 * ms, 20_000, 2000}
)

func (l line) untried() wire.Load { return wire.Load{RoundTrip: l.roundTrip} }

func (l line) tried() wire.Load {
	return wire.Load{
		RoundTrip: l.roundTrip, Depth: l.depth,
		Down: wire.Capacity{PeakKbit: l.down, Limited: true}, Up: wire.Capacity{PeakKbit: l.up, Limited: true},
	}
}

func (l line) full() wire.Load {
	load := l.tried()
	load.Congested, load.Delay, load.DownKbit, load.Down.Full = true, l.depth, l.down, true
	return load
}

func (l line) fullUpward() wire.Load {
	load := l.tried()
	load.Congested, load.Delay, load.UpKbit, load.Up.Full = true, l.depth, l.up, true
	return load
}

func inADip(load wire.Load) wire.Load {
	load.Delay /= 4
	return load
}

func withCall(load wire.Load) wire.Load {
	load.Calls = true
	return load
}

func TestAReliefIsClearlyBetter(t *testing.T) {
	type ends struct{ near, far *linkstate.Peer }
	for why, c := range map[string]struct {
		near, far wire.Load
		path      func(ends)
		relieves  bool
	}{
		"the nearest is free":                {dsl.tried(), fibre.tried(), nil, false},
		"a like line":                        {dsl.full(), dsl.untried(), nil, true},
		"fibre beside fibre":                 {fibre.full(), fibre.untried(), nil, true},
		"fibre beside DSL":                   {dsl.fullUpward(), fibre.untried(), nil, true},
		"LTE beside DSL":                     {dsl.full(), lte.untried(), nil, true},
		"DSL beside satellite":               {satellite.full(), dsl.tried(), nil, true},
		"untried DSL beside fibre":           {fibre.full(), dsl.untried(), nil, false},
		"DSL beside fibre":                   {fibre.fullUpward(), dsl.tried(), nil, false},
		"LTE beside fibre":                   {fibre.full(), lte.tried(), nil, false},
		"satellite beside LTE":               {lte.full(), satellite.tried(), nil, false},
		"a slow line":                        {dsl.full(), slowDSL.tried(), nil, false},
		"a line that is slow upward":         {lte.fullUpward(), dsl.tried(), nil, false},
		"a call on a deep queue":             {dsl.full(), withCall(dsl.tried()), nil, false},
		"a call on an unknown queue":         {dsl.full(), withCall(fibre.untried()), nil, false},
		"a call on a shallow queue":          {dsl.full(), withCall(fibre.tried()), nil, true},
		"both are full alike":                {dsl.full(), dsl.full(), nil, false},
		"both are full, the other in a dip":  {dsl.full(), inADip(dsl.full()), nil, false},
		"both are full, the other is better": {dsl.full(), fibre.full(), nil, true},
		"released gateways":                  {wire.Load{Congested: true, Delay: 40 * ms}, wire.Load{}, nil, true},
		"over the Internet":                  {dsl.full(), fibre.tried(), func(e ends) { e.far.CrossesInternet = true }, false},
		"suspect":                            {dsl.full(), fibre.tried(), func(e ends) { e.far.Suspect = true }, false},
		"behind slow air":                    {dsl.full(), fibre.tried(), func(e ends) { e.far.Cost *= 10 }, false},
		"behind full air":                    {fibre.full(), fibre.tried(), func(e ends) { e.far.Queue = 80 * ms }, false},
		"full air to the nearest":            {fibre.untried(), fibre.untried(), func(e ends) { e.near.Queue = 80 * ms }, true},
		"full air to both":                   {fibre.untried(), fibre.untried(), func(e ends) { e.near.Queue, e.far.Queue = 80*ms, 80*ms }, false},
	} {
		near, far := gateway(1, 1, c.near), gateway(2, 2, c.far)
		if c.path != nil {
			c.path(ends{near, far})
		}
		on, off := Chooser{Balance: true}, Chooser{}
		on.Choose(mesh{near, far})
		off.Choose(mesh{near, far})
		if got := on.Choice(); got.Nearest != 1 || (got.Relief == 2) != c.relieves {
			t.Errorf("%s: the nearest is %d and the relief %d", why, got.Nearest, got.Relief)
		}
		if got := off.Choice(); got.ForNewFlows() != 1 || got.Balancing {
			t.Errorf("%s: without balancing the choice is %+v", why, got)
		}
	}
}

func TestFlowsReturnAfterSuspicion(t *testing.T) {
	a, b := gateway(1, 1, wire.Load{}), gateway(2, 1, wire.Load{})
	c := Chooser{Balance: true}
	want := func(id addr.NodeID, when string, m ...*linkstate.Peer) {
		t.Helper()
		if c.Choose(mesh(m)); c.Choice().Nearest != id {
			t.Fatalf("the nearest is %d %s", c.Choice().Nearest, when)
		}
	}
	want(2, "at first", b)
	want(2, "in a tie", a, b)
	b.Suspect = true
	want(2, "when it is suspect and alone", b)
	want(1, "when it is suspect", a, b)
	if c.Choice().Relief != 1 {
		t.Error("the flows that begin meanwhile are not placed")
	}
	b.Suspect = false
	want(2, "afterwards", a, b)
	want(1, "when it is gone", a)
	want(0, "when all are")
}

func TestAReliefKeepsItsFlowsUntilItIsGone(t *testing.T) {
	for why, c := range map[string]struct {
		fault       func(*linkstate.Peer)
		keeps, open bool
	}{
		"well":      {func(*linkstate.Peer) {}, true, true},
		"suspect":   {func(p *linkstate.Peer) { p.Suspect = true }, true, false},
		"dark":      {func(p *linkstate.Peer) { p.Gateway.Healthy = false }, true, false},
		"abandoned": {func(p *linkstate.Peer) { p.Gateway = &wire.Gateway{Abandoned: true} }, false, false},
		"dead":      {func(p *linkstate.Peer) { p.Reachable = false }, false, false},
	} {
		far, chooser := gateway(2, 2, wire.Load{}), Chooser{Balance: true}
		c.fault(far)
		chooser.Choose(mesh{gateway(1, 1, wire.Load{}), far})
		got := chooser.Choice()
		if !got.Balancing || slices.Contains(got.Ways, Way{far, c.open}) != c.keeps || slices.Contains(got.Ways, Way{far, !c.open}) {
			t.Errorf("%s: the choice is %+v", why, got)
		}
	}
}
