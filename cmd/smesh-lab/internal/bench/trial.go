package bench

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// Meshes describes equal meshes that stand side by side. A link that fails twice
// is damped, so repeats of a failure need a mesh each.
type Meshes struct {
	Count    int
	Scenario scenario.Scenario
	// Start brings a mesh up; Lab.Start when nil.
	Start func(*lab.Lab) error
	// Apart spaces the trials, so that they do not compete for the processor.
	Apart time.Duration
}

// Each runs a trial in every mesh.
func (m Meshes) Each(r *Run, trial func(*lab.Lab) error) error {
	if m.Start == nil {
		m.Start = (*lab.Lab).Start
	}
	return r.Abreast(slices.Repeat([]scenario.Scenario{m.Scenario}, m.Count), m.Start, func(i int, l *lab.Lab) error {
		if err := l.Sleep(time.Duration(i) * m.Apart); err != nil {
			return err
		}
		return trial(l)
	})
}

// Abreast runs a trial in a mesh of each scenario. None is built or removed meanwhile,
// since that holds kernel locks for which the daemons of the others would wait.
func (r *Run) Abreast(scenarios []scenario.Scenario, start func(*lab.Lab) error, trial func(int, *lab.Lab) error) error {
	var starting, trying sync.WaitGroup
	starting.Add(len(scenarios))
	trying.Add(len(scenarios))
	return Together(len(scenarios), func(i int) error {
		started, tried := sync.OnceFunc(starting.Done), sync.OnceFunc(trying.Done)
		defer started()
		defer tried()
		return r.Build(scenarios[i], func(l *lab.Lab) error {
			if err := start(l); err != nil {
				return err
			}
			started()
			starting.Wait()
			defer trying.Wait()
			defer tried()
			return trial(i, l)
		})
	})
}

// Together runs numbered jobs at once.
func Together(count int, job func(i int) error) error {
	failures := make([]error, count)
	var running sync.WaitGroup
	for i := range count {
		running.Go(func() { failures[i] = job(i) })
	}
	running.Wait()
	return errors.Join(failures...)
}

// Ledger collects named samples from trials that run at once.
type Ledger struct {
	mu      sync.Mutex
	samples map[string]Sample
}

func (g *Ledger) Add(name string, value float64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.samples == nil {
		g.samples = map[string]Sample{}
	}
	g.samples[name] = append(g.samples[name], value)
}

func (g *Ledger) Get(name string) Sample {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.samples[name])
}

// Total sums a sample of counts.
func (g *Ledger) Total(name string) (sum int) {
	for _, count := range g.Get(name) {
		sum += int(count)
	}
	return sum
}

// The entries that most ledgers have.
const (
	OutageMS    = "outage"
	PacketsLost = "lost"
	// MoveMS is by how much a move's outage passes its gap, in the worse direction.
	MoveMS = "worse"
)

func DotPlot(title, y string, series ...report.Series) []report.Plot {
	return []report.Plot{{Title: title, X: report.Axis{Label: "run"}, Y: report.Axis{Label: y}, Series: series}}
}

func NewLedgers(count int) []*Ledger {
	ledgers := make([]*Ledger, count)
	for i := range ledgers {
		ledgers[i] = new(Ledger)
	}
	return ledgers
}

func During(what string, err error) error {
	if err != nil {
		err = fmt.Errorf("%s: %w", what, err)
	}
	return err
}

// InSeries runs numbered jobs one after another, and in the short form at once.
func (r *Run) InSeries(count int, job func(i int) error) error {
	if r.Short {
		return Together(count, job)
	}
	for i := range count {
		if err := job(i); err != nil {
			return err
		}
	}
	return nil
}
