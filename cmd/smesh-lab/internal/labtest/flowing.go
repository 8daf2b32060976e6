package labtest

import (
	"errors"
	"slices"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
)

// QuietIGMG waits until the gateways have had nothing to tell each other for a
// second, and returns how many ownership messages they have sent.
func QuietIGMG(t testing.TB, l *lab.Lab) uint64 {
	t.Helper()
	count := func(counters ...string) (sum uint64) {
		for _, gateway := range l.Gateways() {
			sum += gateway.Count(counters...)
		}
		return sum
	}
	Must(t, l.Await(Patience, func() error {
		before := count("igmg_sent", "igmg_received")
		if err := l.Sleep(time.Second); err != nil || count("igmg_sent", "igmg_received") != before {
			return errors.Join(err, errors.New("the gateways keep talking"))
		}
		return nil
	}))
	return count("igmg_sent")
}

// AwaitCall waits until a packet sent from now on has arrived, in each direction that the call uses.
func AwaitCall(l *lab.Lab, call *meter.Call) error {
	since := time.Now()
	return l.Await(Patience, func() error {
		up, down := call.Traces()
		for _, trace := range []meter.Trace{up, down} {
			arrived := slices.ContainsFunc(trace, func(p meter.Packet) bool { return p.Sent.After(since) && p.Copies > 0 })
			if !arrived && (len(trace) > 0 || len(up)+len(down) == 0) {
				return errors.New("the call is cut")
			}
		}
		return nil
	})
}
