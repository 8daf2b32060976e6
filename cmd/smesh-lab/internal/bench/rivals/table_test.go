package rivals

import (
	"testing"

	"smesh/cmd/smesh-lab/internal/bench"
)

func TestTheTableSaysWhereWeLose(t *testing.T) {
	t.Parallel()
	for want, values := range map[string][3]float64{
		"-":                  {80, 79.99, 300},
		"tuned":              {80, 900, 70},
		"defaults and tuned": {2, 0, 1},
	} {
		var entries []*entry
		for i, name := range []string{"ours", "rival, defaults", "rival, tuned"} {
			entries = append(entries, &entry{Peer: bench.Peer{Name: name}})
			entries[i].Add(falseAlarms, values[i])
		}
		if row := cells(entries, falseAlarms, false); row[3] != want {
			t.Errorf("%v gave the row %q; want it to end with %q", values, row, want)
		}
	}
}
