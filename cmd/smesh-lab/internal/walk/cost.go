package walk

import (
	"time"

	"smesh/cmd/smesh-lab/internal/meter"
)

// Cost is what a handoff did to a call, in both directions together.
type Cost struct{ Lost, Duplicates, Late int }

// Costs charges each packet of a call to the handoff that is nearest in time, so
// that no loss goes uncharged. The times are in order.
func Costs(handoffs []time.Time, up, down meter.Trace) []Cost {
	costs := make([]Cost, len(handoffs))
	var from time.Time
	for i, at := range handoffs {
		to := at.AddDate(1, 0, 0)
		if i+1 < len(handoffs) {
			to = at.Add(handoffs[i+1].Sub(at) / 2)
		}
		u, d := up.Between(from, to).Stats(), down.Between(from, to).Stats()
		costs[i] = Cost{u.Lost + d.Lost, u.Duplicates + d.Duplicates, u.Late + d.Late}
		from = to
	}
	return costs
}
