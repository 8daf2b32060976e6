package bench

// All lists the benchmarks in the order of the report.
var All = []Benchmark{
	// Name, title, function, when it runs.
	{"forwarding", "TCP and small packets beside plain routing, and the daemons' CPU", forwarding, Always},
	{"connections", "New connections a second beside plain masquerade", connections, Always},
	{"roamed", "A roamed flow through the wired link beside bare wireguard-go", roamed, Always},
	{"control", "Control traffic with 18 nodes and 72 clients", controlTraffic, Always},
	{"scale", "100 nodes and 1,000 clients beside a tenth of that", scale, Always},
	{"flows", "100,000 flows on a gateway beside a tenth of that", flows, Always},
	{"simulation", "State and control traffic with 1,000 simulated nodes", simulation, Always},
	{"ett", "The gain of ETT over hop count", ett, Always},
	{"balance", "Downloads over two uplinks, equal and unequal", balance, Always},
}
