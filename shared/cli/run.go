package cli

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node"
	"smesh/shared/radio"
	"smesh/shared/trust"
	"smesh/shared/trust/membership"
)

// restartPause keeps a node that asks for restarts without end from spinning.
const restartPause = 200 * time.Millisecond

// Start starts the parts of one run, beyond those that every node has.
type Start func(*node.Node, *trust.Service) error

// run returns nil once ctx ends. It is called again after a reload, and after node.ErrRestart.
func (start Start) run(ctx context.Context, o node.Options) error {
	m, err := membership.Load(o.Settings)
	if err != nil {
		return err
	}
	o.Key, o.Prefix6 = m.Key, m.Prefix6(o.Settings)
	return node.Run(ctx, o, func(n *node.Node) error {
		t := trust.Start(n, trust.Config{Settings: o.Settings, Path: o.ConfigPath, Role: o.Role, Identity: n.Identity, Keys: n.Keys, Log: o.Log}, m)
		n.OnChange(t.Changed)
		n.OnClose(t.Flush)
		n.Go(func() { radio.Configure(n, o.Settings, o.Log) })
		return start(n, t)
	})
}

func (e *Env) runCommand() *cobra.Command {
	return command("run", "Run the daemon", `Stays in the foreground and logs to standard error. SIGHUP reloads the
settings; a bad file leaves the old ones in force. SIGINT and SIGTERM stop the
daemon but leave its routes in the kernel, so a restart drops nothing.`, e.run)
}

func (e *Env) run(ctx context.Context) error {
	s := supervisor{env: e, hangups: make(chan os.Signal, 1)}
	signal.Notify(s.hangups, syscall.SIGHUP)
	defer signal.Stop(s.hangups)
	s.log = slog.New(slog.NewTextHandler(e.Err, &slog.HandlerOptions{Level: &s.level}))
	return s.run(ctx)
}

// supervisor runs the node again whenever its settings change.
type supervisor struct {
	env     *Env
	log     *slog.Logger
	level   slog.LevelVar
	hangups chan os.Signal
}

// outcome is how one run ended.
type outcome struct {
	err      error
	wasReady bool
	// reloaded holds the new settings, if a SIGHUP ended the run.
	reloaded *config.Settings
}

func (s *supervisor) run(ctx context.Context) error {
	settings, err := s.firstSettings()
	if err != nil {
		return settingsError{err}
	}
	defer s.notify(daemon.SdNotifyStopping)
	// fallback holds the last settings that started, while others are on trial.
	var fallback *config.Settings
	for {
		began := time.Now()
		end := s.runOnce(ctx, settings)
		if end.wasReady {
			fallback = new(settings)
		}
		restart := errors.Is(end.err, node.ErrRestart)
		switch {
		case ctx.Err() != nil && (restart || errors.Is(end.err, context.Canceled)):
			return nil
		case ctx.Err() != nil:
			return end.err
		case end.reloaded != nil:
			settings = *end.reloaded
		case restart:
			time.Sleep(restartPause - time.Since(began))
			if fresh := s.reload(); fresh != nil {
				settings = *fresh
			}
		case end.err != nil && !end.wasReady && fallback != nil:
			s.log.Error("the new settings did not start; going back to the old ones", "error", end.err)
			settings, fallback = *fallback, nil
		default:
			return end.err
		}
	}
}

// firstSettings lets a node start even if the mesh-wide settings clash with
// its own: stopped, it would never hear of their correction.
func (s *supervisor) firstSettings() (config.Settings, error) {
	for _, note := range config.StrayVariables() {
		s.log.Warn(note)
	}
	meshWide, err := s.env.meshWide()
	if err != nil {
		return config.Settings{}, err
	}
	path, role := s.env.ConfigPath, s.env.program.role
	settings, clash := config.LoadOver(path, role, meshWide)
	if clash == nil || len(meshWide) == 0 {
		return settings, clash
	}
	if settings, err = config.Load(path, role); err != nil {
		return settings, clash
	}
	s.log.Error("starting without the mesh-wide settings, which clash with this node's own", "mistake", clash)
	return settings, nil
}

func (s *supervisor) runOnce(ctx context.Context, settings config.Settings) (end outcome) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.level.Set(settings.LogLevel)
	var ready atomic.Bool
	done := make(chan error, 1)
	go func() {
		done <- s.env.program.run(ctx, node.Options{
			Settings: settings, ConfigPath: s.env.ConfigPath, Role: s.env.program.role, Log: s.log, Version: Version,
			Ready: func() { ready.Store(true); s.notify(daemon.SdNotifyReady) },
			Alive: func() { s.notify(daemon.SdNotifyWatchdog) },
		})
	}()
	for {
		select {
		case end.err = <-done:
			end.wasReady = ready.Load()
			return end
		case <-s.hangups:
			if fresh := s.reload(); fresh != nil {
				s.log.Info("reloading the settings", "file", s.env.ConfigPath)
				s.notify(daemon.SdNotifyReloading)
				end.reloaded = fresh
				cancel()
			}
		}
	}
}

// reload returns the settings as they are now, or logs why it cannot.
func (s *supervisor) reload() *config.Settings {
	settings, err := s.env.Settings()
	if err == nil {
		// Without this, a damaged key would fail the old settings as well.
		if _, keyErr := config.ReadKey(settings.Mesh.KeyFile); errors.Is(keyErr, config.ErrDamagedKey) {
			err = keyErr
		}
	}
	if err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			s.log.Error("not reloaded; the old settings stay in force", "mistake", line)
		}
		return nil
	}
	return &settings
}

// notify tells systemd, and does nothing under any other parent.
func (s *supervisor) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Debug("cannot notify systemd", "state", state, "error", err)
	}
}
