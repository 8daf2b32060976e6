package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node/control"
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
		err = strands(old, settings)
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

// interfaceSetting is a setting with the interfaces that it names.
type interfaceSetting struct {
	key   string
	names []string
}

func interfaceSettings(s config.Settings) []interfaceSetting {
	return []interfaceSetting{
		{"mesh.interfaces", s.Mesh.Interfaces},
		{"access.interface", strings.Fields(s.Access.Interface)},
		{"access.monitor", strings.Fields(s.Access.Monitor)},
		{"uplink.interface", strings.Fields(s.Uplink.Interface)},
	}
}

func interfaceExists(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

// strands finds a setting that would give up working interfaces for missing
// ones alone. A slip of the pen would cut off a node that is managed through the mesh.
func strands(old, fresh config.Settings) error {
	before := interfaceSettings(old)
	for i, setting := range interfaceSettings(fresh) {
		if len(setting.names) > 0 && !slices.ContainsFunc(setting.names, interfaceExists) && slices.ContainsFunc(before[i].names, interfaceExists) {
			return fmt.Errorf("%s: there is no interface %s: correct the name, or create it first", setting.key, strings.Join(setting.names, " or "))
		}
	}
	return nil
}

func missingInterfaces(s config.Settings) error {
	var errs []error
	for _, setting := range interfaceSettings(s) {
		for _, name := range setting.names {
			if !interfaceExists(name) {
				errs = append(errs, fmt.Errorf("%s: there is no interface %s; the new settings are in force, and it is taken when it appears", setting.key, name))
			}
		}
	}
	return errors.Join(errs...)
}
