package search

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
)

// What the radio's work takes. The world moves on in ticks.
const (
	tick     = 100 * time.Millisecond
	tuneTime = time.Second
	scanTime = 300 * time.Millisecond
	// followTime is how long a node stays after it has fetched later settings.
	followTime = 1500 * time.Millisecond
)

// node is a machine with a radio, and settings that it shares with its neighbours.
type node struct {
	gateway bool
	// key tells meshes apart, and version their settings.
	key, version int
	home         config.Channel
	// pinned is for a home in the node's own file. mute is for a radio that never claims a gateway.
	pinned, mute, otherSigners bool
	// lacks is a channel on which its radio stays off.
	lacks config.Channel

	machine      *Machine
	tuned        config.Channel
	hears        map[*node]int
	tunedAt      time.Time
	busyUntil    time.Time
	restartAt    time.Time
	scans, tunes int
	away         time.Duration
}

type world struct {
	t      *testing.T
	now    time.Time
	random *rand.Rand
	nodes  []*node
}

// forSeeds runs a test in many worlds.
func forSeeds(t *testing.T, test func(*world)) {
	for seed := range uint64(40) {
		if test(&world{t: t, now: time.Unix(1, 0), random: rand.New(rand.NewPCG(seed, 0))}); t.Failed() {
			t.Fatal("seed", seed)
		}
	}
}

// add starts a node that hears those given, at a signal.
func (w *world) add(n node, signal int, near ...*node) *node {
	n.hears = map[*node]int{}
	w.nodes = append(w.nodes, &n)
	for _, other := range near {
		n.hears[other], other.hears[&n] = signal, signal
	}
	w.start(&n)
	return &n
}

func (w *world) start(n *node) {
	w.tune(n, n.home)
	n.restartAt = time.Time{}
	n.machine = New(Config{Home: n.home, Tuned: n.home, Wait: Patience, Gateway: n.otherSigners, Random: w.random})
}

func (w *world) tune(n *node, channel config.Channel) {
	n.tuned, n.tunedAt, n.busyUntil, n.tunes = channel, w.now.Add(tuneTime), w.now.Add(tuneTime), n.tunes+1
}

func (w *world) neighbours(n *node) (linked []*node) {
	for _, other := range w.nodes {
		if _, heard := n.hears[other]; heard && other.tuned == n.tuned && other.key == n.key && !w.now.Before(other.tunedAt) && !w.now.Before(n.tunedAt) {
			linked = append(linked, other)
		}
	}
	return linked
}

// reach counts hops.
func (w *world) reach(n *node) Reach {
	hops, queue := map[*node]linkstate.Cost{n: 0}, []*node{n}
	for ; len(queue) > 0; queue = queue[1:] {
		if queue[0].gateway {
			return Reach{true, hops[queue[0]], len(w.neighbours(n))}
		}
		for _, next := range w.neighbours(queue[0]) {
			if _, seen := hops[next]; !seen {
				hops[next], queue = hops[queue[0]]+1, append(queue, next)
			}
		}
	}
	return Reach{Neighbours: len(w.neighbours(n))}
}

func (w *world) step(n *node) {
	for _, other := range w.neighbours(n) {
		if other.version > n.version && !n.pinned {
			n.version, n.home, n.restartAt = other.version, other.home, w.now.Add(followTime)
		}
	}
	if !n.restartAt.IsZero() && w.now.After(n.restartAt) {
		w.start(n)
		return
	}
	reach := w.reach(n)
	action := n.machine.Step(w.now, reach)
	if action.Tune != 0 {
		w.tune(n, action.Tune)
	}
	if action.Scan == nil {
		return
	}
	if n.scans++; reach.Gateway && !n.otherSigners {
		w.t.Error("a node with a gateway scans")
	}
	if n.tuned == n.lacks {
		n.machine.OffAir()
		return
	}
	for i, other := range w.nodes {
		if signal, heard := n.hears[other]; heard && slices.Contains(action.Scan, other.tuned) && w.random.IntN(10) > 0 {
			n.machine.Heard([]Sighting{{addr.MAC{byte(i)}, other.tuned, !other.mute && w.reach(other).Gateway, signal}})
		}
	}
	n.busyUntil = w.now.Add(scanTime)
}

// run reports whether done came true in time.
func (w *world) run(limit time.Duration, done func() bool) bool {
	for end := w.now.Add(limit); w.now.Before(end); w.now = w.now.Add(tick) {
		for _, n := range w.nodes {
			if !w.now.Before(n.busyUntil) {
				w.step(n)
			}
			if n.tuned != n.home || w.now.Before(n.busyUntil) {
				n.away += tick
			}
		}
		if done != nil && done() {
			return true
		}
	}
	return false
}

func (w *world) await(limit time.Duration, channel config.Channel, nodes ...*node) {
	w.t.Helper()
	if !w.run(limit, func() bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool { return n.tuned != channel || !n.machine.Resting() || w.now.Before(n.busyUntil) })
	}) {
		w.t.Errorf("not all rest on channel %d after %v", channel, limit)
	}
}

func TestStrangersWithTheSameNameDoNotKeepANode(t *testing.T) {
	forSeeds(t, func(w *world) {
		lost := w.add(node{home: 11}, 0)
		w.add(node{gateway: true, home: 149, version: 1, mute: w.random.IntN(2) == 0}, -80, lost)
		for key, channel := range []config.Channel{1, 11, 36} {
			w.add(node{gateway: true, home: channel, key: key + 1}, -40, lost)
		}
		w.await(time.Minute, 149, lost)
		w.run(5*time.Second, nil)
		scans := lost.scans
		if w.run(time.Minute, nil); lost.scans != scans || !w.reach(lost).Gateway {
			w.t.Error("it did not stay")
		}
	})
}

func TestTheBestWayBeatsTheStrongestSignal(t *testing.T) {
	forSeeds(t, func(w *world) {
		far := w.add(node{home: 1}, -50, w.add(node{gateway: true, home: 1}, 0))
		lost := w.add(node{home: 11}, -40, far)
		w.add(node{gateway: true, home: 6}, -70, lost)
		w.run(time.Minute, func() bool { return lost.tuned != 11 && lost.machine.Resting() })
		if heardBoth := len(lost.machine.heard) == 2; heardBoth && lost.tuned != 6 || lost.tuned == 11 {
			w.t.Errorf("it rests on channel %d", lost.tuned)
		}
	})
}

func TestAChainThatWasOffComesBack(t *testing.T) {
	forSeeds(t, func(w *world) {
		chain := []*node{w.add(node{gateway: true, home: 36, version: 1}, 0)}
		for i := range 3 {
			chain = append(chain, w.add(node{home: 11}, -60, chain[i]))
		}
		w.await(time.Minute, 36, chain...)
	})
}

func TestLostNodesMeetAndStayTogether(t *testing.T) {
	forSeeds(t, func(w *world) {
		a := w.add(node{home: 1, version: 1}, 0)
		b := w.add(node{home: 6, version: 2}, -50, a)
		w.await(5*time.Minute, 6, a, b)
		w.run(time.Minute, nil)
		tunes := a.tunes + b.tunes
		if w.run(5*time.Minute, nil); a.tunes+b.tunes != tunes {
			w.t.Error("they go on moving")
		}
	})
}

func TestAnIslandStaysAtHomeAndFindsALateGateway(t *testing.T) {
	forSeeds(t, func(w *world) {
		a := w.add(node{home: 11}, 0)
		b := w.add(node{home: 11}, -50, a)
		w.add(node{gateway: true, home: 1, key: 1}, -40, a, b)
		w.add(node{home: 6, pinned: true}, -40, a)
		w.run(10*time.Minute, nil)
		a.away = 0
		if w.run(10*time.Minute, nil); a.away > 90*time.Second {
			w.t.Errorf("it was away for %v of ten minutes", a.away)
		}
		w.add(node{gateway: true, home: 36, version: 1}, -60, b)
		w.await(3*time.Minute, 36, a, b)
	})
}

func TestAGatewayThatWasOffLearnsTheChannel(t *testing.T) {
	forSeeds(t, func(w *world) {
		router := w.add(node{home: 6, version: 1}, -50, w.add(node{gateway: true, home: 6, version: 1}, 0))
		late := w.add(node{gateway: true, otherSigners: true, home: 11}, -50, router)
		hermit := w.add(node{gateway: true, otherSigners: true, home: 11}, 0)
		w.await(time.Minute, 6, late)
		if w.run(5*time.Minute, nil); hermit.scans != gatewayScans*len(config.BackboneChannels) {
			w.t.Errorf("a gateway on its own made %d scans", hermit.scans)
		}
	})
}

func TestANodeThatCannotTakeTheChannelFollowsTheCorrection(t *testing.T) {
	forSeeds(t, func(w *world) {
		stuck := w.add(node{home: 149, lacks: 149, version: 1}, 0)
		w.run(2*time.Minute, nil)
		w.add(node{gateway: true, home: 6, version: 2}, -50, stuck)
		w.await(3*time.Minute, 6, stuck)
	})
}
