package walk

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/report"
)

// Report judges the run and lays it out.
func (r *Result) Report() *report.Report {
	s := r.Scenario
	out := &report.Report{
		Title: "SMesh: " + cmp.Or(s.Name, "a walk"),
		Summary: fmt.Sprintf("%d nodes in %s mode for %.0f s, on emulated radios with the profile %s. %s.",
			len(s.Nodes), s.Mode, r.seconds(r.Ended), r.hops(), r.Began.Format("2 January 2006, 15:04 MST")),
	}
	r.judge(out)
	for _, w := range r.Walkers {
		out.Sections = append(out.Sections, r.timeline(w), r.stretches(w), r.handoffs(w), calls(w), downloads(w))
	}
	out.Sections = append(out.Sections, r.lines())
	return out
}

func (r *Result) timeline(w *Walker) report.Section {
	plots := []report.Plot{r.latency(w.Sessions[0]), r.loss(w.Sessions[0]), r.servingRouter(w), r.gateway(w)}
	for i := range plots {
		plots[i].X = r.timeAxis()
		for _, at := range w.handoffTimes() {
			plots[i].Marks = append(plots[i].Marks, r.seconds(at))
		}
	}
	return report.Section{
		Title: "Timeline of " + w.Name,
		Text:  "The call sends 160 bytes every 20 ms each way. Dashed lines are router handoffs.",
		Plots: plots,
	}
}

func (r *Result) timeAxis() report.Axis {
	return report.Axis{Label: "seconds", Max: r.seconds(r.Ended)}
}

var directions = [...]string{"to the client", "from the client"}

func (r *Result) latency(s *Session) report.Plot {
	plot := report.Plot{Title: "One-way delay of the first call", Y: report.Axis{Label: "milliseconds"}}
	for i, trace := range []meter.Trace{s.Down, s.Up} {
		series := report.Series{Name: directions[i], Style: report.Dots}
		for _, p := range trace {
			if p.Copies > 0 {
				series.Add(r.seconds(p.Sent), milliseconds(p.Latency()))
			}
		}
		plot.Series = append(plot.Series, series)
	}
	return plot
}

func (r *Result) loss(s *Session) report.Plot {
	plot := report.Plot{Title: "Loss of the first call, second by second", Y: report.Axis{Label: "percent"}}
	for i, trace := range []meter.Trace{s.Down, s.Up} {
		series := report.Series{Name: directions[i], Style: report.Steps}
		for from := r.Began; from.Before(r.Ended); from = from.Add(time.Second) {
			series.Add(r.seconds(from), 100*trace.Between(from, from.Add(time.Second)).Stats().Loss())
		}
		plot.Series = append(plot.Series, series)
	}
	return plot
}

// stretches gives the first call's fate from each handoff to the next.
func (r *Result) stretches(w *Walker) report.Section {
	table := report.Table{Header: []string{"From", "Router", "Delay down", "95% within", "Lost", "Delay up", "95% within", "Lost"}}
	bounds := slices.Concat([]time.Time{r.Began}, w.handoffTimes(), []time.Time{r.Ended})
	for i, from := range bounds[:len(bounds)-1] {
		row := []any{fmt.Sprintf("%.1f s", r.seconds(from)), w.FirstRouter}
		if i > 0 {
			row[1] = w.Handoffs[i-1].To
		}
		for _, trace := range []meter.Trace{w.Sessions[0].Down, w.Sessions[0].Up} {
			stats := trace.Between(from, bounds[i+1]).Stats()
			row = append(row, delay(stats.MedianLatency), delay(stats.P95Latency), percent(stats.Loss()))
		}
		table.Add(row...)
	}
	return report.Section{Title: "The first call of " + w.Name + " along the walk", Text: "Delays are one way, and the first of each pair is the median.", Table: table}
}

func (r *Result) servingRouter(w *Walker) report.Plot {
	var routers []string
	for _, node := range r.Scenario.Nodes {
		if !node.Relay {
			routers = append(routers, node.Name)
		}
	}
	serving := report.Series{Style: report.Steps}
	serving.Add(0, float64(slices.Index(routers, w.FirstRouter)))
	for _, handoff := range w.Handoffs {
		serving.Add(r.seconds(handoff.Time), float64(slices.Index(routers, handoff.To)))
	}
	serving.Add(r.seconds(r.Ended), float64(slices.Index(routers, w.router())))
	return report.Plot{Title: "Serving router", Y: report.Axis{Categories: routers}, Series: []report.Series{serving}}
}

func (r *Result) gateway(w *Walker) report.Plot {
	var gateways []string
	for _, node := range r.Scenario.Nodes {
		if node.Uplink != nil {
			gateways = append(gateways, node.Name)
		}
	}
	used := report.Series{Style: report.Dots}
	for _, p := range w.Probes {
		if p.Err == nil {
			used.Add(r.seconds(p.Began), float64(slices.Index(gateways, p.Gateway)))
		}
	}
	return report.Plot{Title: "Gateway of new connections", Y: report.Axis{Categories: gateways}, Series: []report.Series{used}}
}

func (r *Result) handoffs(w *Walker) report.Section {
	table := report.Table{Header: []string{"At", "From", "To", "Took", "Lost", "Duplicate", "Late", "Reason"}}
	for i, cost := range Costs(w.handoffTimes(), w.Sessions[0].Up, w.Sessions[0].Down) {
		h := w.Handoffs[i]
		table.Add(fmt.Sprintf("%.1f s", r.seconds(h.Time)), h.From, h.To, fmt.Sprintf("%.1f ms", h.DurationMS), cost.Lost, cost.Duplicates, cost.Late, h.Reason)
	}
	return report.Section{Title: "Handoffs of " + w.Name, Text: "Each packet of the first call is charged to the nearest handoff.", Table: table}
}

func calls(w *Walker) report.Section {
	table := report.Table{Header: []string{"Owner", "Direction", "Sent", "Lost", "Duplicate", "Late", "Wrong source", "Median delay", "Jitter"}}
	for _, s := range w.Sessions {
		for i, stats := range []meter.Stats{s.Down.Stats(), s.Up.Stats()} {
			table.Add(s.owner(), directions[i], stats.Sent, stats.Lost, stats.Duplicates, stats.Late, stats.WrongSource,
				delay(stats.MedianLatency), delay(stats.Jitter))
		}
	}
	return report.Section{Title: "Calls of " + w.Name, Text: "One starts at each gateway on the way, and lasts to the end. Late is over 100 ms.", Table: table}
}

func downloads(w *Walker) report.Section {
	table := report.Table{Header: []string{"Owner", "Size", "Longest stall", "SHA-256"}}
	for _, s := range w.Sessions {
		verdict := "intact"
		if s.Download.Err != nil {
			verdict = "BROKEN: " + s.Download.Err.Error()
		}
		table.Add(s.owner(), fmt.Sprintf("%.1f MB", float64(s.Download.Bytes)/1e6), fmt.Sprintf("%d ms", s.Download.LongestStall.Milliseconds()), verdict)
	}
	return report.Section{Title: "Downloads of " + w.Name, Table: table}
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
