// Package failures measures what a failure costs a call.
package failures

import "smesh/cmd/smesh-lab/internal/bench"

// All lists the benchmarks in the order of the report.
var All = []bench.Benchmark{
	{Name: "failover", Title: "Outage when a relay, a gateway or a router goes silent", Run: bench.OnWiFi(failover), When: bench.Always},
	{Name: "dark", Title: "Recovery from a dark uplink", Run: bench.OnWiFi(darkUplink), When: bench.Always},
	{Name: "exit", Title: "Outage when a site is lost under an exit", Run: underAnExit, When: bench.Always},
	{Name: "restart", Title: "Loss when a daemon restarts", Run: bench.OnWiFi(restarts), When: bench.Always},
	{Name: "repair", Title: "Repair of deleted tables, routes and devices", Run: bench.OnWiFi(repairs), When: bench.Always},
	{Name: "false-alarms", Title: "Ten minutes on lossy links with a busy core", Run: bench.OnWiFi(falseAlarms), When: bench.ByName},
}
