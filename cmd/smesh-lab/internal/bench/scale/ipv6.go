package scale

import (
	"time"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// memory6 compares two meshes that differ only in mesh.prefix6.
func memory6(r *bench.Run) error {
	var scenarios []scenario.Scenario
	for _, prefix := range []string{"auto", "off"} {
		s := bench.Size(r, grid(5, 2, 2), grid(3, 1, 2))
		s.Settings = scenario.Settings{"mesh.prefix6": prefix}
		scenarios = append(scenarios, s)
	}
	const perRouter = 100
	var agentMiB [2]bench.Sample
	if err := r.Abreast(scenarios, (*lab.Lab).Start, func(i int, l *lab.Lab) (err error) {
		if err := leaseToAll(l, perRouter); err != nil {
			return err
		}
		if err := l.Sleep(bench.Size(r, 30*time.Second, 0)); err != nil {
			return err
		}
		agentMiB[i], err = bench.MemoryMiB(bench.Resident, agents(l)...)
		return err
	}); err != nil {
		return err
	}
	table := report.Table{Header: []string{"Clients", "Agent RSS with IPv6, MiB", "Without, MiB"}}
	table.Add(perRouter*len(scenarios[0].Nodes), agentMiB[0], agentMiB[1])
	r.Add(report.Section{Title: "What IPv6 costs an agent", Table: table})
	more := agentMiB[0].Median() - agentMiB[1].Median()
	r.Target(more <= 2, "IPv6 costs an agent at most 2 MiB", "%.2f MiB", more)
	return nil
}
