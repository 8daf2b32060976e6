package bench

// All lists the benchmarks in the order of the report.
var All = []Benchmark{
	// Name, title, function, when it runs.
}
