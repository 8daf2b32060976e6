// Package walk has a scenario's clients walk with a call and a download each,
// records what becomes of them, and judges it.
package walk

import (
	_ "embed"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// Demo is the scenario of `smesh-lab demo`.
//
//go:embed demo.yaml
var Demo []byte

// ExitDemo is that of `smesh-lab demo --exit`.
//
//go:embed exit.yaml
var ExitDemo []byte

// shortest is how long traffic runs when nobody walks for longer.
const shortest = 5 * time.Second

// Result is the record of a run.
type Result struct {
	Scenario     scenario.Scenario
	Began, Ended time.Time
	Walkers      []*Walker
	Lines        []*Line
	// Forged and Strays are the counts of the providers and of the far end.
	Forged, Strays int
}

// Runnable says why a scenario that the lab could build cannot be walked.
func Runnable(s scenario.Scenario) error {
	if len(s.Clients) == 0 {
		return errors.New("nobody walks: list at least one client under `clients`")
	}
	for _, node := range s.Nodes {
		if node.Uplink != nil {
			return nil
		}
	}
	return errors.New("there is no gateway to call through: give a node `uplink: {}`")
}

// Run walks the clients of a lab that has been started, and tells of it on progress.
func Run(l *lab.Lab, progress io.Writer) (*Result, error) {
	if err := Runnable(l.Scenario); err != nil {
		return nil, err
	}
	r := &Result{Scenario: l.Scenario, Began: time.Now()}
	var err error
	if r.Lines, err = watchLines(l); err != nil {
		return nil, err
	}
	var speaking sync.Mutex
	say := func(format string, args ...any) {
		speaking.Lock()
		defer speaking.Unlock()
		fmt.Fprintf(progress, "%5.1f s  %s\n", r.seconds(time.Now()), fmt.Sprintf(format, args...))
	}

	duration := shortest
	for _, client := range l.Clients {
		duration = max(duration, client.Spec.Duration())
		r.Walkers = append(r.Walkers, &Walker{Name: client.Name, lab: l, client: client, say: say})
	}
	failures := make([]error, len(r.Walkers))
	var walking sync.WaitGroup
	for _, c := range l.Scenario.Cuts {
		duration = max(duration, c.After+c.For)
	}
	for _, c := range l.Scenario.Cuts {
		walking.Go(func() { cut(l, c, say) })
	}
	for i, w := range r.Walkers {
		walking.Go(func() { failures[i] = w.run(duration) })
	}
	walking.Wait()
	for _, line := range r.Lines {
		walking.Go(func() { line.Up, line.Down = line.probe.Stop() })
	}
	r.Ended = time.Now()
	walking.Wait()
	if err := l.Sleep(0); err != nil {
		return nil, err
	}
	r.Forged, r.Strays = l.Internet.Forged(), l.Far.Strays()
	return r, errors.Join(failures...)
}

func (r *Result) seconds(t time.Time) float64 { return t.Sub(r.Began).Seconds() }
