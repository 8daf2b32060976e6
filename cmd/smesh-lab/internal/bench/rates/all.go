// Package rates measures what the mesh carries: forwarding, roamed flows, paths and uplinks.
package rates

import "smesh/cmd/smesh-lab/internal/bench"

// All lists the benchmarks in the order of the report.
var All = []bench.Benchmark{
	{Name: "forwarding", Title: "TCP and small packets beside plain routing, and the daemons' CPU", Run: forwarding, When: bench.Always},
	{Name: "forwarding6", Title: "TCP and small packets in IPv6 beside IPv4", Run: forwarding6, When: bench.Always},
	{Name: "connections", Title: "New connections a second beside plain masquerade", Run: connections, When: bench.Always},
	{Name: "roamed", Title: "A roamed flow through the wired link beside bare wireguard-go", Run: roamed, When: bench.Always},
	{Name: "roamed-kernel", Title: "The same beside the kernel's bare WireGuard, in QEMU", Run: bench.InGuest(roamedInKernel), When: bench.FullOnly},
	{Name: "ett", Title: "The gain of ETT over hop count", Run: ett, When: bench.Always},
	{Name: "balance", Title: "Downloads over two uplinks, equal and unequal", Run: balance, When: bench.Always},
	{Name: "shares", Title: "A call and a transfer beside one client's sixteen, on a line with a long queue", Run: shares, When: bench.Always},
	{Name: "shares-cake", Title: "The same with CAKE, in QEMU", Run: bench.InGuest(sharesByCake), When: bench.FullOnly},
	{Name: "balance-sweep", Title: "Calls beside transfers over all pairs of lines, with balancing on and off", Run: balanceSweep, When: bench.Always},
}
