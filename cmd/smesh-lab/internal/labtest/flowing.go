package labtest

import (
	"errors"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
)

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
