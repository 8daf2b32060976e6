// Package rivals measures SMesh beside babeld and batman-adv, on the same hops.
package rivals

import (
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/shared/linkstate/medium"
)

// backbones are the profiles of the hops. The targets are for the first.
var backbones = []medium.Profile{medium.WiFi, medium.BusyWiFi}

// All lists the benchmarks in the order of the report.
var All = []bench.Benchmark{
	{Name: "babeld", Title: "Outage, false alarms and airtime beside babeld", Run: besideBabeld, When: bench.Always},
	{Name: "batman-adv", Title: "The same and a move beside batman-adv, in QEMU", Run: bench.InGuests(backbones, besideBatman), When: bench.FullOnly},
}

func besideBabeld(r *bench.Run) error {
	rivals := bench.BabelPeers()
	// The windows are multiples of babeld's default interval of updates.
	return bench.Size(r,
		contest{rivals: rivals, atOnce: 3, meshes: 5, rounds: 1, settle: 16 * time.Second, idle: 16 * time.Second, talk: 32 * time.Second},
		contest{rivals: rivals[1:], atOnce: 4, meshes: 1, rounds: 1, idle: 200 * time.Millisecond, talk: 300 * time.Millisecond},
	).run(r, "babeld", backbones...)
}

// besideBatman uses one mesh again and again, since a guest is slow to build
// one and leaps over idle time.
func besideBatman(r *bench.Run) error {
	rivals := bench.BatmanPeers()
	return bench.Size(r,
		contest{rivals: rivals, atOnce: 1, meshes: 1, rounds: 5, moves: 5, settle: time.Second, idle: 5 * time.Second, talk: 15 * time.Second},
		contest{rivals: rivals[1:], atOnce: 1, meshes: 1, rounds: 1, moves: 1, settle: 7 * time.Second, idle: time.Second, talk: time.Second},
	).run(r, "batman-adv", r.Hops)
}
