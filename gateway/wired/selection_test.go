package wired

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate/standing"
)

// twenty is gateway 1 among twenty others. Links to those that are open come up at once.
type twenty struct {
	selection
	ties
	now    time.Time
	others map[addr.NodeID]other
	open   func(addr.NodeID) bool
}

func newTwenty() *twenty {
	w := &twenty{now: time.Unix(1e9, 0), others: map[addr.NodeID]other{}, open: func(addr.NodeID) bool { return true }}
	w.ties = ties{map[addr.NodeID]bool{}, map[addr.NodeID]bool{}, map[addr.NodeID]bool{}}
	for id := addr.NodeID(2); id <= 21; id++ {
		w.others[id] = other{address: netip.AddrFrom4([4]byte{10, 0, 1, byte(id)}), reachable: true}
	}
	return w
}

// run returns the gateways that are linked afterwards.
func (w *twenty) run(d time.Duration) []addr.NodeID {
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(tick) {
		w.update(w.now, standing.Gateway{ID: 1}, w.others, w.ties)
		for id, o := range w.others {
			w.linked[id] = w.wants(id) && w.open(id) && o.reachable
		}
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(w.linked)), func(id addr.NodeID) bool { return !w.linked[id] })
}

func (w *twenty) aSpare() addr.NodeID {
	ids := slices.Sorted(maps.Keys(w.spare))
	return ids[slices.IndexFunc(ids, func(id addr.NodeID) bool { return w.spare[id] })]
}

func TestEachReasonAddsOneLinkToTheStandingOnes(t *testing.T) {
	for name, c := range map[string]struct {
		give func(*twenty, addr.NodeID, *other)
		told bool
	}{
		"traffic":         {func(_ *twenty, _ addr.NodeID, o *other) { o.busy = true }, true},
		"its need":        {func(_ *twenty, _ addr.NodeID, o *other) { o.needsUs = true }, false},
		"an exit, or old": {func(_ *twenty, _ addr.NodeID, o *other) { o.toAll = true }, false},
		"uplink.peers":    {func(w *twenty, id addr.NodeID, _ *other) { w.listed[id] = true }, true},
		"no other path":   {func(w *twenty, id addr.NodeID, _ *other) { w.vital[id] = true }, true},
	} {
		w := newTwenty()
		before := w.run(time.Second)
		if len(before) > standing.Degree || len(w.needs) > 0 {
			t.Fatalf("an idle gateway links up with %v, and tells of %v", before, w.needs)
		}
		id := w.aSpare()
		o := w.others[id]
		c.give(w, id, &o)
		w.others[id] = o
		if after := w.run(time.Minute); len(after) != len(before)+1 || !w.linked[id] || slices.Contains(w.needs, o.address) != c.told {
			t.Errorf("%s, of %v: the links went from %v to %v, and the record has %v", name, id, before, after, w.needs)
		}
	}
}

func TestAListOfAllGatewaysAddsNoLink(t *testing.T) {
	w := newTwenty()
	before := w.run(time.Second)
	for id := range w.others {
		w.listed[id] = true
	}
	if after := w.run(time.Minute); !slices.Equal(after, before) {
		t.Errorf("the links went from %v to %v", before, after)
	}
}

func TestOthersStandInForLinksThatFailUntilTheyWork(t *testing.T) {
	w := newTwenty()
	before := w.run(time.Second)
	w.open = func(id addr.NodeID) bool { return !slices.Contains(before, id) }
	if links := w.run(failedAfter / 2); len(links) > 0 {
		t.Errorf("a stall has brought up %v", links)
	}
	if links := w.run(time.Minute); len(links) < 2 || len(links) > standing.Degree || len(w.needs) != len(links) {
		t.Errorf("%v stand in, and the record has %v", links, w.needs)
	}
	w.open = func(addr.NodeID) bool { return true }
	if after := w.run(time.Second); !slices.Equal(after, before) || len(w.needs) > 0 {
		t.Errorf("the links went from %v to %v, and the record has %v", before, after, w.needs)
	}
}

func TestTrafficThatLastsIsBusyUntilLongIdle(t *testing.T) {
	d, now, one := newDemand(), time.Unix(1e9, 0), map[addr.NodeID]bool{2: true}
	for _, step := range []struct {
		after   time.Duration
		traffic map[addr.NodeID]bool
		busy    bool
	}{
		{0, one, false}, {lasting + demandRound, one, false}, {demandRound, one, true},
		{idleAfter / 2, one, true}, {idleAfter, nil, true}, {demandRound, nil, false},
	} {
		now = now.Add(step.after)
		if d.count(now, step.traffic); d.isBusy(2) != step.busy {
			t.Fatalf("%+v: busy is %v", step, !step.busy)
		}
	}
}
