// Package scale measures what grows with the mesh: control traffic, memory and time.
package scale

import "smesh/cmd/smesh-lab/internal/bench"

// All lists the benchmarks in the order of the report.
var All = []bench.Benchmark{
	{Name: "control", Title: "Control traffic with 18 nodes and 72 clients", Run: controlTraffic, When: bench.Always},
	{Name: "airtime", Title: "Control frames and their airtime with 20 routers in range, beside babeld", Run: bench.OnWiFi(airtime), When: bench.Always},
	{Name: "scale", Title: "250 nodes and 2,500 clients beside 10 nodes", Run: scale, When: bench.Always},
	{Name: "memory6", Title: "An agent's memory among 1,000 clients, with IPv6 and without", Run: memory6, When: bench.Always},
	{Name: "flows", Title: "100,000 flows on a gateway beside a tenth of that", Run: flows, When: bench.Always},
	{Name: "simulation", Title: "State and control traffic with 1,000 simulated nodes", Run: simulation, When: bench.Always},
}
