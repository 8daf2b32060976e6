// Package roaming measures what a move costs a call.
package roaming

import "smesh/cmd/smesh-lab/internal/bench"

// All lists the benchmarks in the order of the report.
var All = []bench.Benchmark{
	{Name: "fade", Title: "Loss, duplicates and jitter of steered handoffs", Run: bench.OnWiFi(fadingHandoffs), When: bench.Always},
	{Name: "move", Title: "Outage of an associated move", Run: bench.OnWiFi(associatedMoves), When: bench.Always},
	{Name: "move6", Title: "The same in IPv6 beside IPv4", Run: bench.OnWiFi(moves6), When: bench.Always},
	{Name: "beacon", Title: "Changes of router in beacon mode", Run: bench.OnWiFi(beaconChanges), When: bench.Always},
	{Name: "gateway-change", Title: "From a client's first packet at a gateway to forwarding", Run: bench.OnWiFi(gatewayChange), When: bench.Always},
}
