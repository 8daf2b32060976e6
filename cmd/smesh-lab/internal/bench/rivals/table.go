package rivals

import (
	"cmp"
	"math"
	"strings"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/report"
)

// The ledgers' entries, besides those of package bench.
const (
	falseAlarms = "false alarms"
	packetsLate = "late"
	idleAirtime = "idle airtime"
	callAirtime = "call airtime"
)

// figures are the table's rows. In each, less is better.
var figures = []struct {
	entry, title string
	// An outage is a median with its spread, and a rate is a mean.
	outage bool
}{
	{bench.OutageMS, "outage when the relay goes silent, ms", true},
	{bench.MoveMS, "outage of a move, less its gap, ms", true},
	{falseAlarms, "false alarms a minute", false},
	{bench.PacketsLost, "call packets lost meanwhile, %", false},
	{packetsLate, "call packets late meanwhile, %", false},
	{idleAirtime, "control airtime when idle, %", false},
	{callAirtime, "control airtime during a call, %", false},
}

// compare takes the entries for each of the profiles, with ours first.
func compare(rival string, results [][]*entry) report.Section {
	section := report.Section{
		Title: "Beside " + rival,
		Text:  "A false alarm is a change of the call's relay while nothing has failed. Airtime is that of all four nodes, as if on one channel.",
		Table: report.Table{Header: []string{"hops", "figure"}},
	}
	for _, e := range results[0] {
		section.Table.Header = append(section.Table.Header, e.Name)
	}
	section.Table.Header = append(section.Table.Header, "we lose to")
	for _, entries := range results {
		for _, f := range figures {
			if len(entries[0].Get(f.entry)) > 0 {
				section.Table.Rows = append(section.Table.Rows, append([]string{entries[0].hops.Name, f.title}, cells(entries, f.entry, f.outage)...))
			}
		}
		plot := bench.DotPlot("Outage on "+entries[0].hops.Name, "ms")[0]
		plot.Y.Log = true
		for _, e := range entries {
			plot.Series = append(plot.Series, e.Get(bench.OutageMS).Series(e.Name, report.Dots))
		}
		section.Plots = append(section.Plots, plot)
	}
	return section
}

// cells gives each entry's figure, and then the rival's settings whose figure, as printed, is less than ours.
func cells(entries []*entry, name string, outage bool) (row []string) {
	var ours float64
	var winners []string
	for i, e := range entries {
		sample := e.Get(name)
		value, cell := sample.Mean(), bench.Figure(sample.Mean())
		if outage {
			value, cell = sample.Median(), sample.String()
		}
		if i == 0 {
			ours = value
		} else if value < ours && bench.Figure(value) != bench.Figure(ours) {
			_, setting, _ := strings.Cut(e.Name, ", ")
			winners = append(winners, setting)
		}
		row = append(row, cell)
	}
	return append(row, cmp.Or(strings.Join(winners, " and "), "-"))
}

// judge holds ours against the best of the rival's settings.
func judge(r *bench.Run, rival string, entries []*entry) {
	medians := func(name string) (ours, best float64) {
		best = math.Inf(1)
		for _, e := range entries[1:] {
			best = min(best, e.Get(name).Median())
		}
		return entries[0].Get(name).Median(), best
	}
	ours, best := medians(bench.OutageMS)
	// No protocol can tell silence from delay in less than the link's round trip.
	floor := bench.Millis(entries[0].hops.LongestRoundTrip())
	r.Target(ours-floor <= (best-floor)/3, "silent relay: a third of the outage of "+rival+", past a hop's round trip", "%s of its best", bench.Figure((ours-floor)/(best-floor)))
	if ours, best := medians(bench.MoveMS); !math.IsNaN(ours) {
		r.Target(ours <= best, "move: no longer an outage than with "+rival, "%s ms past the gap, against %s", bench.Figure(ours), bench.Figure(best))
	}
}
