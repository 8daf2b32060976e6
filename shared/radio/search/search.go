// Package search finds the mesh for a backbone radio that has no gateway in reach.
//
// A lost node rests on its home channel, which is that of its settings. Now and then
// it scans, and visits each other channel on which the backbone's name is heard. It
// stays only where it reaches a gateway. So a mesh with another key cannot keep it,
// and lost nodes do not follow each other about: a visit lets the one with the older
// settings learn the other's, and from then on they share a home.
//
// The package is pure.
package search

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/sorted"
)

const (
	// Patience outlasts a gateway's restart, and the others' arrival on a new channel.
	Patience = 5 * time.Second

	// The rest between two scans grows by half each time.
	firstRest = 2 * time.Second
	lastRest  = 20 * time.Second
	// scanPause lets an island's traffic flow between two groups of channels.
	scanPause = 300 * time.Millisecond

	// A visit lasts longer once it has met a member, whose settings may have to be fetched.
	shortVisit = 3 * time.Second
	longVisit  = 8 * time.Second
	// compareFor lets the links on a channel be measured, if there is another to compare it with.
	compareFor = 1500 * time.Millisecond

	// Each fruitless visit to a radio puts off the next for four times as long.
	firstShun = 5 * time.Second
	lastShun  = 20 * time.Minute

	// gatewayScans is how often a gateway that starts alone looks for the others.
	gatewayScans = 3
)

// Sighting is a radio that was heard to bear the backbone's name.
type Sighting struct {
	Radio   addr.MAC
	Channel config.Channel
	// Gateway says that it claims to reach one. Nothing in a beacon is proven.
	Gateway bool
	// Signal is in dBm.
	Signal int
}

// Reach is what the node knows of the mesh at present.
type Reach struct {
	// Gateway says that one is in reach, at this Cost. No way is better than one that costs nothing.
	Gateway bool
	Cost    linkstate.Cost
	// Neighbours counts those on the radio.
	Neighbours int
}

// Action is what the radio is to do before the next Step: one of the two, or nothing.
type Action struct {
	Tune config.Channel
	// Scan is to be answered with Heard.
	Scan []config.Channel
}

// Config is what a search begins with.
type Config struct {
	// Home is the channel of the settings, and Tuned the one that the radio is on.
	Home, Tuned config.Channel
	// Wait is the time before the first scan.
	Wait time.Duration
	// Gateway is for one that may have missed a change of channel. It looks around only
	// if it starts alone, and visits only to learn the others' settings.
	Gateway bool
	Random  *rand.Rand
}

type phase uint8

const (
	resting phase = iota
	scanning
	visiting
)

// Machine decides for one radio.
type Machine struct {
	cfg   Config
	phase phase
	tuned config.Channel
	// since is when the present wait began, or zero if it begins with the next Step.
	since time.Time
	wait  time.Duration
	rest  time.Duration
	scans int
	// neighbours is their number at the last Step. met says that there has been one at home.
	neighbours int
	met        bool

	unscanned [][]config.Channel
	heard     []Sighting
	// offAir says that the radio could not scan at home.
	offAir bool
	// tour holds the best sighting on each channel that is still to be visited.
	tour    []Sighting
	shunned map[Sighting]shun
	// reachedAt is when this visit reached a gateway. best is the tour's best way so far.
	reachedAt time.Time
	best      way
}

type way struct {
	channel config.Channel
	cost    linkstate.Cost
}

type shun struct {
	until  time.Time
	length time.Duration
}

// New returns a machine at rest.
func New(cfg Config) *Machine {
	return &Machine{cfg: cfg, tuned: cfg.Tuned, wait: cfg.Wait, rest: firstRest, shunned: map[Sighting]shun{}}
}

// Resting reports whether neither a scan nor a visit is under way.
func (m *Machine) Resting() bool { return m.phase == resting }

// Heard takes the result of a scan.
func (m *Machine) Heard(sightings []Sighting) { m.heard = append(m.heard, sightings...) }

// OffAir answers a scan that failed because the radio is not up, as when it cannot take
// its home channel. It then scans from another, in case the operator has thought better.
func (m *Machine) OffAir() { m.offAir = m.tuned == m.cfg.Home }

// Step is to be called several times a second, but not while an action is being carried out.
func (m *Machine) Step(now time.Time, r Reach) Action {
	if m.since.IsZero() {
		m.since = now
	}
	if m.cfg.Gateway {
		m.met = m.met || r.Neighbours > 0 && m.tuned == m.cfg.Home
		r.Gateway = m.met || m.phase == resting && m.scans >= gatewayScans
	}
	if m.phase != visiting && r.Neighbours < m.neighbours { // the one that left may have found the mesh
		m.rest, m.wait = firstRest, min(m.wait, now.Sub(m.since)+Patience)
	}
	m.neighbours = r.Neighbours
	switch {
	case m.phase == visiting:
		return m.visit(now, r)
	case r.Gateway:
		return m.settle(m.tuned)
	case now.Sub(m.since) < m.wait:
		return Action{}
	case m.phase == resting:
		m.unscanned, m.heard, m.offAir, m.scans = config.BackboneChannels, nil, false, m.scans+1
	case m.offAir:
		m.unscanned, m.offAir = config.BackboneChannels, false
		m.enter(scanning, shortVisit)
		return m.tune(m.refuge())
	case len(m.unscanned) == 0:
		m.planTour(now)
		return m.moveOn()
	}
	group := m.unscanned[0]
	m.unscanned = m.unscanned[1:]
	if m.enter(scanning, scanPause); m.scans == 1 && r.Neighbours == 0 {
		m.wait = 0 // nobody has been served yet
	}
	return Action{Scan: group}
}

// refuge is one of the two default channels, of which every radio has one.
func (m *Machine) refuge() config.Channel {
	if usual := (config.Backbone{}).Home(); usual != m.cfg.Home {
		return usual
	}
	return config.Backbone{Band: config.Band5}.Home()
}

// planTour puts radios that claim a gateway first, and then the strong ones.
func (m *Machine) planTour(now time.Time) {
	sorted.InPlace(m.heard, func(a, b Sighting) int {
		return cmp.Or(linkstate.TrueFirst(a.Gateway, b.Gateway), cmp.Compare(b.Signal, a.Signal))
	})
	m.tour, m.best = nil, way{}
	maps.DeleteFunc(m.shunned, func(_ Sighting, old shun) bool { return now.Sub(old.until) > lastShun })
	for _, s := range m.heard {
		old, visited := m.shunned[s.identity()]
		switch {
		case s.Channel == m.tuned, now.Before(old.until):
		case slices.ContainsFunc(m.tour, func(t Sighting) bool { return t.Channel == s.Channel }):
		case visited && !s.Gateway && m.cfg.Random.IntN(2) == 0: // it may be lost too, and on its way here
		default:
			m.tour = append(m.tour, s)
		}
	}
}

func (s Sighting) identity() Sighting {
	s.Signal = 0
	return s
}

func (m *Machine) visit(now time.Time, r Reach) Action {
	if r.Neighbours > 0 {
		m.wait = longVisit
	}
	if !r.Gateway {
		if now.Sub(m.since) < m.wait {
			return Action{}
		}
		m.shun(now)
		return m.moveOn()
	}
	if m.reachedAt.IsZero() {
		m.reachedAt = now
	}
	m.tour = slices.DeleteFunc(m.tour, func(s Sighting) bool { return !s.Gateway || r.Cost == 0 })
	if rivals := len(m.tour) > 0 || m.best.channel != 0; rivals && r.Cost > 0 && now.Sub(m.reachedAt) < compareFor {
		return Action{}
	}
	if m.best.channel == 0 || r.Cost <= m.best.cost {
		m.best = way{m.tuned, r.Cost}
	}
	return m.moveOn()
}

// shun puts off the next visit to the radios on this channel.
func (m *Machine) shun(now time.Time) {
	for _, s := range m.heard {
		if old := m.shunned[s.identity()]; s.Channel == m.tuned && !now.Before(old.until) {
			length := min(max(4*old.length, firstShun), lastShun)
			m.shunned[s.identity()] = shun{now.Add(m.drawOut(length)), length}
		}
	}
}

// moveOn goes to the tour's next channel, or at its end to the best one, or home.
func (m *Machine) moveOn() Action {
	switch {
	case len(m.tour) > 0:
		next := m.tour[0].Channel
		m.tour, m.reachedAt = m.tour[1:], time.Time{}
		m.enter(visiting, shortVisit)
		return m.tune(next)
	case m.best.channel != 0:
		return m.settle(m.best.channel)
	}
	m.enter(resting, m.drawOut(m.rest))
	m.rest = min(m.rest*3/2, lastRest)
	return m.tune(m.cfg.Home)
}

func (m *Machine) settle(channel config.Channel) Action {
	m.enter(resting, m.drawOut(Patience))
	m.rest = firstRest
	return m.tune(channel)
}

func (m *Machine) enter(p phase, wait time.Duration) { m.phase, m.wait, m.since = p, wait, time.Time{} }

func (m *Machine) tune(channel config.Channel) Action {
	if channel == m.tuned {
		return Action{}
	}
	m.tuned, m.neighbours = channel, 0
	return Action{Tune: channel}
}

// drawOut keeps nodes that were lost together from visiting each other's empty homes in step.
func (m *Machine) drawOut(d time.Duration) time.Duration {
	return d + time.Duration(m.cfg.Random.Int64N(int64(d/2)))
}
