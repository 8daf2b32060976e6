package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/node/host"
)

const (
	commandReload control.Command = "reload"
	// betweenRuns is how long a daemon may be without its socket while it takes new settings.
	betweenRuns = 2 * time.Second
)

func (e *Env) reloadCommand() *cobra.Command {
	return command("reload", "Have the daemon load its settings again", `Waits for the outcome. It fails with the cause if the old settings stay in
force, or if the new ones name an interface that does not exist.`, func(ctx context.Context) error {
		for deadline := time.Now().Add(betweenRuns); ; time.Sleep(pollEvery) {
			_, err := Ask[control.None](ctx, e, commandReload, control.None{})
			if !errors.Is(err, control.ErrNotRunning) || time.Now().After(deadline) {
				return err
			}
		}
	})
}

// askReload answers the command. Its connection outlives the run that took it.
func (s *supervisor) askReload(control.None) (control.None, error) {
	outcome := make(chan error, 1)
	s.reloads <- outcome
	return control.None{}, <-outcome
}

func (s *supervisor) answer(outcome error) {
	for _, caller := range s.callers {
		caller <- outcome
	}
	s.callers = nil
}

func (s *supervisor) refuse(cause error) {
	s.refusal = fmt.Errorf("not reloaded, and the old settings stay in force: %w", cause)
}

// reload returns the settings as they are now, unless they are to be refused.
func (s *supervisor) reload(old config.Settings) *config.Settings {
	settings, err := s.env.Settings()
	if err == nil {
		err = errors.Join(strands(old, settings), host.Takeover(settings))
		// Without this, a damaged key would fail the old settings as well.
		if _, keyErr := config.ReadKey(settings.Mesh.KeyFile); errors.Is(keyErr, config.ErrDamagedKey) {
			err = errors.Join(err, keyErr)
		}
	}
	if err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			s.log.Error("not reloaded; the old settings stay in force", "mistake", line)
		}
		s.refuse(err)
		return nil
	}
	s.refusal = nil
	return &settings
}

// strands finds a setting that would give up working interfaces for missing
// ones alone. A slip of the pen would cut off a node that is managed through the mesh.
func strands(old, fresh config.Settings) error {
	had, has := settingsInUse(old), settingsInUse(fresh)
	for _, i := range host.Interfaces(fresh) {
		if had[i.Setting] && !has[i.Setting] {
			return fmt.Errorf("%s: there is no interface %q: correct the name, or create it first", i.Setting, i.Name)
		}
	}
	return nil
}

// settingsInUse returns the settings that name an interface which exists.
func settingsInUse(s config.Settings) map[string]bool {
	used := map[string]bool{}
	for _, i := range host.Interfaces(s) {
		if _, err := net.InterfaceByName(i.Name); err == nil {
			used[i.Setting] = true
		}
	}
	return used
}

// outcome is what a caller is told, once the node is ready with these settings.
func (s *supervisor) outcome(settings config.Settings) error {
	if err := host.Missing(settings); err != nil && s.refusal == nil {
		return fmt.Errorf("%w\nthe new settings are in force, and an interface is taken when it appears", err)
	}
	return s.refusal
}
