package bench

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
)

const (
	// FineInterval is that of a call that times an outage: none is seen more finely.
	FineInterval = 5 * time.Millisecond
	// WarmUp lets the daemons notice a new call, which they look for each second.
	WarmUp = 1500 * time.Millisecond
	// Aftermath is how long a call is watched after it is back, for a relapse.
	Aftermath = 500 * time.Millisecond
)

// Talk is a client's traffic during an experiment: calls, and downloads beside them.
type Talk struct {
	Lab *lab.Lab
	// Family is that of what is opened next.
	Family    addr.Family
	Calls     []*meter.Call
	downloads []*meter.Transfer
}

// Open adds a call, and a download unless the call is one-way: a client that
// only receives must not be found by its acknowledgements.
func (t *Talk) Open(c *lab.Client, options meter.CallOptions) error {
	if err := t.Dial(c, options); err != nil || options.Direction != meter.Duplex {
		return err
	}
	download, err := c.Transfer(t.Lab.Far.In(t.Family), meter.TransferOptions{RateMbit: 0.5})
	if err == nil {
		t.downloads = append(t.downloads, download)
	}
	return err
}

func (t *Talk) Dial(c *lab.Client, options meter.CallOptions) error {
	call, err := c.Call(t.Lab.Far.In(t.Family), options)
	if err == nil {
		t.Calls = append(t.Calls, call)
	}
	return err
}

// Pause sleeps, and up to a second longer, so that what follows meets the
// daemons' timers at any phase.
func Pause(l *lab.Lab, least time.Duration) error { return l.Sleep(least + rand.N(time.Second)) }

// Recover waits until every call has run without loss for the aftermath.
func (t *Talk) Recover() error {
	if err := t.Lab.Sleep(Aftermath + meter.LateAfter); err != nil {
		return err
	}
	return t.Lab.Await(Patience, func() error {
		since := time.Now().Add(-Aftermath - meter.LateAfter)
		for _, call := range t.Calls {
			up, down := call.Traces()
			recent := slices.Concat(up.Settled().Between(since, time.Now()), down.Settled().Between(since, time.Now()))
			if len(recent) == 0 || slices.ContainsFunc(recent, func(p meter.Packet) bool { return p.Copies == 0 }) {
				return fmt.Errorf("the call from %s has not come back", call.Source())
			}
		}
		return nil
	})
}

// Disturb does something to the mesh, waits for the calls, and books their outage.
func (t *Talk) Disturb(g *Ledger, act func() error) error {
	began := time.Now()
	if err := act(); err != nil {
		return err
	}
	if err := t.Recover(); err != nil {
		return err
	}
	var longest time.Duration
	for _, call := range t.Calls {
		up, down := TracesSince(call, began)
		longest = max(longest, Excess(up), Excess(down))
	}
	g.Add(OutageMS, Millis(longest))
	return nil
}

// HangUp ends the traffic, so that a download that hangs counts as broken.
func (t *Talk) HangUp() {
	for _, download := range t.downloads {
		download.Stop()
	}
	for _, call := range t.Calls {
		call.Stop()
	}
}

func TracesSince(call *meter.Call, since time.Time) (up, down meter.Trace) {
	up, down = call.Traces()
	return up.Settled().Between(since, time.Now()), down.Settled().Between(since, time.Now())
}

// Outage is the longest time from the sending of a packet to the arrival of that
// or a later one. So it counts packets that are held as well as those that are
// lost, and not the time that a busy machine keeps the sender waiting.
func Outage(trace meter.Trace) (longest time.Duration) {
	var next time.Time
	for _, p := range slices.Backward(trace) {
		if p.Copies > 0 && (next.IsZero() || p.Arrived.Before(next)) {
			next = p.Arrived
		}
		if !next.IsZero() {
			longest = max(longest, next.Sub(p.Sent))
		}
	}
	return longest
}

// Excess is the outage less the delay that the medium gives every packet.
func Excess(trace meter.Trace) time.Duration {
	return max(0, Outage(trace)-trace.Stats().MedianLatency)
}

// Move takes the phone to the other of a and b, and books by how much the outage
// passes the gap: up, down, and the worse of the two. Each ledger is for one call.
func (t *Talk) Move(ledgers ...*Ledger) error {
	phone, to := t.Lab.Clients[0], t.Lab.Node("a")
	if phone.Associated() == to {
		to = t.Lab.Node("b")
	}
	_, joined := phone.Roam(to, lab.Roam{Gap: lab.WalkGap})
	if err := t.Recover(); err != nil {
		return err
	}
	for i, g := range ledgers {
		up, down := TracesSince(t.Calls[i], joined)
		u, d := pastGap(up, joined), pastGap(down, joined)
		g.Add("round trip", Millis(2*down.Stats().MedianLatency))
		g.Add("up", Millis(u))
		g.Add("down", Millis(d))
		g.Add(MoveMS, Millis(max(u, d)))
	}
	return nil
}

// pastGap is the excess outage of a trace that begins at the end of a link-layer gap.
func pastGap(trace meter.Trace, joined time.Time) time.Duration {
	return Excess(append(meter.Trace{{Sent: joined}}, trace...))
}
