package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/node/control"
	"smesh/shared/store"
)

const pollEvery = 100 * time.Millisecond

// failure is why a run ended. The run directory keeps it until another is ready.
type failure struct {
	Time  time.Time `json:"time"`
	Cause string    `json:"cause"`
}

func failurePath(runDir string) string { return filepath.Join(runDir, "failure.json") }

func (e *Env) recordFailure(cause error) {
	if s, err := e.directories(); err == nil {
		_ = store.Save(failurePath(s.RunDir), failure{time.Now(), cause.Error()}) // the log has it too
	}
}

func forgetFailure(runDir string) { _ = os.Remove(failurePath(runDir)) }

func (e *Env) waitCommand() *cobra.Command {
	var limit time.Duration
	cmd := command("wait", "Wait until the daemon has started", `For scripts that start it in the background. If it does not start, this fails
with the cause.`, func(ctx context.Context) error { return e.wait(ctx, limit) })
	cmd.Flags().DurationVar(&limit, "timeout", 30*time.Second, "give up after this `time`")
	return cmd
}

func (e *Env) wait(ctx context.Context, limit time.Duration) error {
	s, err := e.directories()
	if err != nil {
		return err
	}
	for began := time.Now(); ctx.Err() == nil; time.Sleep(pollEvery) {
		status, err := control.Call[control.Status](ctx, s.RunDir, control.CommandStatus, control.None{})
		if err == nil && status.Ready {
			return nil
		}
		// An older failure may be that of the run before this one.
		last, _ := store.Load[failure](failurePath(s.RunDir))
		switch late := time.Since(began) >= limit; {
		case err != nil && (last.Time.After(began) || late && last.Cause != ""):
			return errors.New("the daemon did not start: " + last.Cause)
		case late && err != nil:
			return err
		case late:
			return fmt.Errorf("the daemon runs, but is not ready after %v", limit)
		}
	}
	return ctx.Err()
}
