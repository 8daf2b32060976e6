package handoff_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

var (
	errEmpty     = errors.New("a data group is empty")
	errUnsettled = errors.New("a data group has not settled")
	errShared    = errors.New("two clients keep one address")
)

func roughen(w *world) {
	w.Faults = sim.Faults{Loss: 0.1, UnicastLoss: 0.05, Duplicate: 0.05, Delay: time.Millisecond, Jitter: 8 * time.Millisecond}
	for i, r := range w.routers { // a ring, so that one crash parts nobody
		sim.Connect(r.Node, w.Nodes[max(i-1, 0)], sim.Air)
	}
}

// wander moves clients among routers that now and then crash, and then lets
// them rest. It returns the first invariant that fails.
func wander(seed uint64, mode config.Mode, sabotage func(*world), change ...func(*world)) (err error) {
	w := newWorld(seed, mode, 5, append(change, roughen)...)
	pick := func() *router { return w.routers[w.Random.IntN(len(w.routers))] }
	for range 4 {
		w.station(pick()).keepLease().talk()
	}
	w.Run(5 * time.Second)
	sabotage(w)
	orphaned := map[*station]bool{}
	w.AfterEvent = func() {
		for _, s := range w.stations {
			if empty := len(s.members()) == 0; empty && !orphaned[s] && err == nil {
				err = fmt.Errorf("%w: that of %s, with no crash", errEmpty, s.mac)
			} else if !empty {
				orphaned[s] = orphaned[s] && w.Now.Sub(w.crashedAt) < time.Second
			}
		}
	}
	for round := range 60 {
		w.move(w.stations[w.Random.IntN(len(w.stations))], pick)
		if round%15 == 7 {
			r := pick()
			for _, s := range w.stations {
				orphaned[s] = orphaned[s] || slices.Contains(s.members(), r)
			}
			r.Crash()
			w.crashedAt = w.Now
			w.After(2*time.Second, r.Start)
		}
		w.Run(time.Duration(w.Random.IntN(600)) * time.Millisecond)
	}
	w.Run(3 * time.Second)
	for _, s := range w.stations {
		s.associate(pick())
	}
	w.Run(20 * time.Second)
	for _, s := range w.stations {
		for r := range s.loss {
			if unsettled := s.servedOnlyBy(r); unsettled != nil && err == nil {
				err = fmt.Errorf("%w: %w", errUnsettled, unsettled)
			}
		}
	}
	return err
}

func (w *world) move(s *station, pick func() *router) {
	if w.settings.Access.Mode == config.Associated {
		s.associate(pick())
		return
	}
	for r := range s.loss {
		s.loss[r] = 0.6
	}
	delete(s.loss, pick())
	s.loss[pick()], s.loss[pick()] = 0, 0
}

func TestDataGroupsNeverEmptyAndSettleOnOneMember(t *testing.T) {
	for _, mode := range []config.Mode{config.Steered, config.Associated, config.Beacon} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(seeds) {
				if err := wander(seed, mode, func(*world) {}); err != nil {
					t.Errorf("seed %d: %v", seed, err)
				}
			}
		})
	}
}

// withDirectory adds a second gateway at the far end, so that routers differ in whom they ask.
func withDirectory(w *world) {
	w.routers[len(w.routers)-1].Gateway = true
	for _, n := range w.Nodes {
		n.Vote = wire.DirectoryAlways
	}
}

func TestDataGroupsSettleWithTheDirectoryToo(t *testing.T) {
	for _, mode := range []config.Mode{config.Steered, config.Associated} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(seeds) {
				if err := wander(seed, mode, func(*world) {}, withDirectory); err != nil {
					t.Errorf("seed %d: %v", seed, err)
				}
			}
		})
	}
}

const seeds = 5

func TestEmptyGroupIsCaughtWhenMembersLeaveUnasked(t *testing.T) {
	t.Parallel()
	err := wander(1, config.Steered, func(w *world) {
		var leave func()
		leave = func() {
			for _, s := range w.stations {
				for _, r := range s.members() {
					if len(r.View().DataGroup(s.mac)) > 1 {
						r.Node.Withdraw(s.mac)
					}
				}
			}
			w.After(time.Millisecond, leave)
		}
		leave()
	})
	if !errors.Is(err, errEmpty) {
		t.Errorf("got %v, want %v", err, errEmpty)
	}
}

func TestUnsettledGroupIsCaughtWhenLeaveRequestsGoUnanswered(t *testing.T) {
	t.Parallel()
	if err := wander(1, config.Steered, func(w *world) { w.dropAcks = true }); !errors.Is(err, errUnsettled) {
		t.Errorf("got %v, want %v", err, errUnsettled)
	}
}

// twins returns two clients whose MACs hash to the same /29, the smaller first.
func twins(w *world, a, b *router) (smaller, larger *station) {
	smaller, larger = w.station(a), w.station(b)
	seen := map[netip.Addr]addr.MAC{}
	for i := 0; ; i++ {
		mac := addr.MAC{2, 1, 0, byte(i >> 16), byte(i >> 8), byte(i)}
		if first, ok := seen[w.Plan.Client(mac, 0)]; ok {
			smaller.mac, larger.mac = first, mac
			return smaller, larger
		}
		seen[w.Plan.Client(mac, 0)] = mac
	}
}

// collide gives one address to two clients in two partitions, and joins them.
func collide(seed uint64, neverWithdraw bool) error {
	w := newWorld(seed, config.Associated, 2, roughen)
	a, b := w.routers[0], w.routers[1]
	sim.Cut(a.Node, b.Node)
	sim.Cut(w.Nodes[0], b.Node)
	w.neverWithdraw = neverWithdraw
	smaller, larger := twins(w, a, b)
	smaller.keepLease()
	larger.keepLease()
	w.Run(7 * time.Second) // just after a renewal, which would settle it too
	contested := smaller.address
	if !contested.IsValid() || larger.address != contested {
		return fmt.Errorf("no collision: %s and %s", contested, larger.address)
	}
	sim.Connect(a.Node, b.Node, sim.Air)
	larger.asleep = true
	w.Run(2 * time.Second)
	if leases := w.Nodes[0].View().LeasesNear(contested); len(leases) != 1 {
		return fmt.Errorf("%w: it has %d leases", errShared, len(leases))
	}
	w.Run(15 * time.Second)
	if smaller.address != contested || larger.address == contested || !larger.address.IsValid() {
		return fmt.Errorf("%w: the smaller MAC has %s, the larger %s", errShared, smaller.address, larger.address)
	}
	return nil
}

func TestNoTwoClientsKeepOneAddress(t *testing.T) {
	for seed := range uint64(seeds) {
		if err := collide(seed, false); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}

func TestSharedAddressIsCaughtWhenTheLoserKeepsItsLease(t *testing.T) {
	if err := collide(1, true); !errors.Is(err, errShared) {
		t.Errorf("got %v, want %v", err, errShared)
	}
}
