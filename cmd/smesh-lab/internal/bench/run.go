package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// patience limits the waits that only a broken mesh exceeds.
const patience = 30 * time.Second

// Run is one benchmark while it runs.
type Run struct {
	Options
	ctx    context.Context
	name   string
	report report.Report
}

// size chooses between the full and the short form of a benchmark.
func size[T any](r *Run, full, short T) T {
	if r.Short {
		return short
	}
	return full
}

// Progress prints a line that is no part of the report.
func (r *Run) Progress(format string, args ...any) { fmt.Fprintf(r.Out, "  "+format+"\n", args...) }

// Add appends a section to the report.
func (r *Run) Add(section report.Section) { r.report.Sections = append(r.report.Sections, section) }

// Target records whether a target is met, and what was found.
func (r *Run) Target(met bool, target, found string, args ...any) {
	r.report.Checks = append(r.report.Checks, report.Check{Target: true, Passed: met, Claim: target, Found: fmt.Sprintf(found, args...)})
}

// Build passes use a lab in which nothing runs yet, and closes it afterwards.
// After a failure it saves the logs beside the report.
func (r *Run) Build(s scenario.Scenario, use func(*lab.Lab) error) error {
	l, err := lab.Build(r.ctx, s)
	if err != nil {
		return err
	}
	err = use(l)
	logs := l.Logs(1000)
	if fault := l.Close(); err == nil {
		err = fault
	}
	if err == nil || logs == "" || r.ctx.Err() != nil {
		return err
	}
	path := filepath.Join(filepath.Dir(r.Report), "bench-"+r.name+".log")
	return errors.Join(fmt.Errorf("%w (logs: %s)", err, path), os.WriteFile(path, []byte(logs), 0o644))
}

// Start is Build for a lab whose mesh has formed and whose clients have addresses.
func (r *Run) Start(s scenario.Scenario, use func(*lab.Lab) error) error {
	return r.Build(s, func(l *lab.Lab) error {
		if err := l.Start(); err != nil {
			return err
		}
		return use(l)
	})
}
