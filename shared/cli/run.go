package cli

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node"
	"smesh/shared/node/control"
	"smesh/shared/node/health"
	"smesh/shared/node/host"
	"smesh/shared/trust"
	"smesh/shared/trust/membership"
	"smesh/shared/trust/policy"
)

// restartPause keeps a node that asks for restarts without end from spinning.
const restartPause = 200 * time.Millisecond

// Start starts the parts of one run, beyond those that every node has.
type Start func(*node.Node, *trust.Service) error

// run returns nil once ctx ends. It is called again after a reload, and after node.ErrRestart.
func (start Start) run(ctx context.Context, o node.Options, attach func(*node.Node)) error {
	m, err := membership.Load(o.Settings)
	if err != nil {
		return err
	}
	o.Key, o.Prefix6 = m.Key, m.Prefix6(o.Settings)
	return node.Run(ctx, o, func(n *node.Node) error {
		attach(n)
		t := trust.Start(n, trust.Config{Settings: o.Settings, Path: o.ConfigPath, Role: o.Role, Identity: n.Identity, Keys: n.Keys, Log: o.Log}, m)
		n.OnChange(t.Changed)
		n.OnClose(t.Flush)
		n.KeepRadios(m.Backbone(o.Settings), m.RoamingKey(), slices.ContainsFunc(m.Policy.Trusted(), func(s policy.Signer) bool { return s.ID() != n.Identity.ID() }))
		return start(n, t)
	})
}

func (e *Env) runCommand() *cobra.Command {
	var toSyslog bool
	cmd := command("run", "Run the daemon", `Stays in the foreground and logs to standard error. SIGHUP reloads the
settings; a bad file leaves the old ones in force. SIGINT and SIGTERM stop the
daemon but leave its routes in the kernel, so a restart drops nothing.`, func(ctx context.Context) error {
		return e.run(ctx, toSyslog)
	})
	cmd.Flags().BoolVar(&toSyslog, "syslog", false, "log to syslog, and only a fatal error to standard error")
	return cmd
}

func (e *Env) run(ctx context.Context, toSyslog bool) error {
	s := supervisor{env: e, hangups: make(chan os.Signal, 1), reloads: make(chan chan<- error)}
	signal.Notify(s.hangups, syscall.SIGHUP)
	defer signal.Stop(s.hangups)
	s.log = e.newLog(&s.level, toSyslog)
	err := s.run(ctx)
	if err != nil {
		e.recordFailure(err)
		s.notify("STATUS=" + strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	s.answer(cmp.Or(err, control.ErrNotRunning))
	return err
}

// supervisor runs the node again whenever its settings change.
type supervisor struct {
	env     *Env
	log     *slog.Logger
	level   slog.LevelVar
	hangups chan os.Signal
	reloads chan chan<- error
	// callers have asked for a reload, and wait for its outcome.
	callers []chan<- error
	// refusal is why the settings in force are not those of the file.
	refusal error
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
	if err == nil {
		err = host.Takeover(settings)
	}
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
			if fresh := s.reload(settings); fresh != nil {
				settings = *fresh
			}
		case end.err != nil && !end.wasReady && fallback != nil:
			s.log.Error("the new settings did not start; going back to the old ones", "error", end.err)
			s.refuse(end.err)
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
	var board *health.Board // set before the node is ready
	ready, done := make(chan struct{}, 1), make(chan error, 1)
	defer func() { end.wasReady = end.wasReady || len(ready) > 0 }()
	go func() {
		done <- s.env.program.run(ctx, node.Options{
			Settings: settings, ConfigPath: s.env.ConfigPath, Role: s.env.program.role, Log: s.log, Version: Version,
			Ready: func() { ready <- struct{}{} },
			Alive: func() { s.notify(daemon.SdNotifyWatchdog) },
		}, func(n *node.Node) {
			board = n.Board
			control.Handle(n.Control, commandReload, s.askReload)
		})
	}()
	for {
		select {
		case end.err = <-done:
			return end
		case <-ready:
			end.wasReady = true
			forgetFailure(settings.RunDir)
			s.notify(daemon.SdNotifyReady)
		case <-s.hangups:
			end.reloaded = s.reload(settings)
		case caller := <-s.reloads:
			s.callers = append(s.callers, caller)
			end.reloaded = s.reload(settings)
		}
		if end.reloaded != nil {
			s.log.Info("reloading the settings", "file", s.env.ConfigPath)
			s.notify(daemon.SdNotifyReloading)
			cancel()
			end.err = <-done
			return end
		}
		if end.wasReady {
			board.Report("reload", s.refusal, "mend the cause, and reload")
			s.answer(s.outcome(settings))
		}
	}
}

// notify tells systemd, and does nothing under any other parent.
func (s *supervisor) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Debug("cannot notify systemd", "state", state, "error", err)
	}
}
