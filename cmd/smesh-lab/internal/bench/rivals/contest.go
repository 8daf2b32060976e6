package rivals

import (
	"errors"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
)

// contest puts SMesh and each setting of a rival through the same trials.
type contest struct {
	rivals []bench.Peer
	// atOnce is how many entries have their meshes side by side.
	atOnce int
	// Each entry has so many meshes, and in each a relay goes silent so many times.
	meshes, rounds int
	// moves is zero for a rival whose clients cannot roam.
	moves int
	// settle is the time that a mesh gets before it is measured.
	settle time.Duration
	// A sound mesh is watched for so long without a call, and then with one.
	idle, talk time.Duration
}

// entry is one peer on one profile.
type entry struct {
	bench.Peer
	bench.Ledger
	hops medium.Profile
}

func (c contest) run(r *bench.Run, rival string, profiles ...medium.Profile) error {
	results := make([][]*entry, len(profiles))
	var all []*entry
	for i, hops := range profiles {
		for _, p := range slices.Concat([]bench.Peer{bench.OwnDaemons}, c.rivals) {
			results[i] = append(results[i], &entry{Peer: p, hops: hops})
		}
		all = append(all, results[i]...)
	}
	for heat := range slices.Chunk(all, c.atOnce) {
		err := abreast(r, bench.Diamond(), slices.Repeat(heat, c.meshes), c.relayTrial)
		if err == nil && c.moves > 0 {
			err = abreast(r, bench.TwoRouters(config.Associated), heat, c.moveTrial)
		}
		if err != nil {
			return err
		}
	}
	r.Add(compare(rival, results))
	if profiles[0] == medium.WiFi {
		judge(r, rival, results[0])
	}
	return nil
}

// abreast runs a trial in a mesh for each entry.
func abreast(r *bench.Run, s scenario.Scenario, entries []*entry, trial func(*lab.Lab, *entry) error) error {
	// No routing can avoid a stall on the client's own hop, and the rivals have no DHCP server.
	s.AccessProfile, s.Clients[0].Address = medium.WiFi, bench.PlainClient.Addr()
	var scenarios []scenario.Scenario
	starts := map[string]func(*lab.Lab) error{}
	for _, e := range entries {
		s.Name, starts[e.Name] = e.Name, e.Start
		scenarios = append(scenarios, s.Over(e.hops, medium.Fibre))
	}
	start := func(l *lab.Lab) error { return bench.During(l.Scenario.Name, starts[l.Scenario.Name](l)) }
	return r.Abreast(scenarios, start, func(i int, l *lab.Lab) error {
		// The failures must neither compete for the processor, nor all meet the stalls at one phase.
		if err := l.Sleep(time.Duration(i) * bench.Size(r, 400*time.Millisecond, 0)); err != nil {
			return err
		}
		return bench.During(entries[i].Name+" on "+entries[i].hops.Name, trial(l, entries[i]))
	})
}

// relayTrial watches a sound mesh, and then silences the relay in use.
func (c contest) relayTrial(l *lab.Lab, e *entry) error {
	// A mesh that is used again starts each round with a clean record.
	rest := c.settle
	if c.rounds > 1 {
		rest += e.Memory
	}
	for round := range c.rounds {
		if err := l.Sleep(rest); err != nil {
			return err
		}
		if err := c.relayRound(l, e, round == 0); err != nil {
			return err
		}
	}
	return nil
}

func (c contest) relayRound(l *lab.Lab, e *entry, first bool) error {
	if first {
		e.Add(idleAirtime, controlAirtime(l, c.idle))
	}
	up, errUp := watchPath(l, "a")
	defer up.close()
	down, errDown := watchPath(l, "gw")
	defer down.close()
	t := bench.Talk{Lab: l}
	defer t.HangUp()
	if err := errors.Join(errUp, errDown, t.Dial(l.Clients[0], meter.CallOptions{Size: callSize}), bench.Pause(l, bench.WarmUp)); err != nil {
		return err
	}
	if first {
		began, changes := time.Now(), up.changes()+down.changes()
		e.Add(callAirtime, controlAirtime(l, c.talk))
		e.Add(falseAlarms, float64(up.changes()+down.changes()-changes)/2/time.Since(began).Minutes())
		sent, received := bench.TracesSince(t.Calls[0], began)
		stats := slices.Concat(sent, received).Stats()
		e.Add(bench.PacketsLost, 100*stats.Loss())
		e.Add(packetsLate, 100*float64(stats.Late)/float64(max(1, stats.Sent)))
	}
	relay, err := up.relay()
	if err != nil {
		return err
	}
	defer relay.Silence(false)
	return t.Disturb(&e.Ledger, func() error { relay.Silence(true); return nil })
}

// controlAirtime returns the percentage of one channel that all nodes' control frames would take.
func controlAirtime(l *lab.Lab, window time.Duration) float64 {
	var ports []*air.Port
	for _, link := range l.Links {
		ports = append(ports, link.Ends[:]...)
	}
	frames := l.CountFrames(window, ports...)
	return 100 * frames.Control.Airtime.Seconds() / frames.Elapsed.Seconds()
}

// moveTrial moves an associated client between two routers.
func (c contest) moveTrial(l *lab.Lab, e *entry) error {
	for range c.moves {
		// batman-adv stops hurrying the news of a client that moves five times in 20 s.
		if err := bench.Pause(l, 5*time.Second); err != nil {
			return err
		}
		t := bench.Talk{Lab: l}
		if err := t.Dial(l.Clients[0], meter.CallOptions{Interval: bench.FineInterval}); err != nil {
			return err
		}
		if err := t.Move(&e.Ledger); err != nil {
			return err
		}
		t.HangUp()
	}
	return nil
}
