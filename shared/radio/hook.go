package radio

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/store"
)

const (
	// hookOutput bounds how much of a failed hook's output is shown.
	hookOutput = 400
	hookTime   = 30 * time.Second
	hookRetry  = 30 * time.Second
	// hookUpkeep spaces the runs by which a hook restarts what has crashed.
	hookUpkeep = time.Minute
	// greeting is the first line from a hook that knows all the variables, and changes only what differs.
	greeting = "smesh-hook 2\n"
)

var (
	errNoHook  = errors.New("the radio settings are not applied here, because this node has no radio.hook")
	errOldHook = errors.New("radio.hook applies only the SSID and the clients' channel, and ignores the other radio settings")
)

const hookRemedy = "set radio.hook to the one in the package: /usr/libexec/smesh/uci-radio on OpenWrt, " +
	"and on Debian hostapd-radio in /usr/libexec/smesh-agent or smesh-gateway"

// hook keeps the radios as the settings want them.
type hook struct {
	settings config.Settings
	roaming  Roaming
	report   func(err error, remedy string)
	log      *slog.Logger
	// dueAt is when it must run again, or zero.
	dueAt time.Time
}

// recordPath is where the hook and the variables with which it last succeeded are kept.
// So a restart of the daemon leaves the radio alone, and a reboot does not.
func recordPath(runDir string) string { return filepath.Join(runDir, "radio.json") }

// apply reports whether the backbone's radio had anything to change.
func (h *hook) apply(ctx context.Context, channel config.Channel) (retuned bool) {
	wanted := append([]string{h.settings.Radio.Hook}, variables(h.settings, h.roaming, channel)...)
	applied, _ := store.Load[[]string](recordPath(h.settings.RunDir))
	h.run(ctx, applied, wanted)
	return slices.ContainsFunc(wanted, func(v string) bool { return strings.HasPrefix(v, "SMESH_BACKBONE_") && !slices.Contains(applied, v) })
}

func (h *hook) run(ctx context.Context, applied, wanted []string) {
	s := h.settings
	plain, same := len(wanted) == 1+releasedVariables, slices.Equal(applied, wanted)
	switch {
	case plain && (same || s.Radio.SSID == "" && s.Radio.Channel == 0):
		return
	case s.Radio.Hook == "":
		if s.Access.Serves() { // a relay has no clients' network
			h.report(errNoHook, hookRemedy)
		}
		return
	case !same:
		_ = os.Remove(recordPath(s.RunDir)) // the radio is about to be in no known state
	}
	greeted, err := runHook(ctx, s, wanted[1:], hookTime)
	if ctx.Err() != nil {
		return
	}
	if h.dueAt = (time.Time{}); err != nil {
		h.dueAt = time.Now().Add(hookRetry)
		h.report(err, "mend radio.hook or the radio's own settings; the daemon keeps trying")
		return
	}
	if greeted {
		h.dueAt = time.Now().Add(hookUpkeep)
	} else if !plain {
		err = errOldHook
	}
	if h.report(err, hookRemedy); !same {
		_ = store.Save(recordPath(s.RunDir), wanted) // at worst it runs again
		h.log.Info("applied the radio settings", "ssid", s.Radio.SSID, "channel", s.Radio.Channel)
	}
}

// filesOf is the directory in which a hook keeps what it runs.
func filesOf(runDir string) string { return filepath.Join(runDir, "radio") }

// ControlDir is where a hook has hostapd put its control sockets.
func ControlDir(runDir string) string { return filepath.Join(filesOf(runDir), "control") }

// Stop has the hook end the programs that it has started, if it keeps any files.
func Stop(ctx context.Context, s config.Settings) error {
	if _, err := os.Stat(filesOf(s.RunDir)); err != nil || s.Radio.Hook == "" {
		return nil
	}
	_, err := runHook(ctx, s, []string{"SMESH_STOP=1"}, hookTime)
	if err == nil {
		err = errors.Join(os.RemoveAll(filesOf(s.RunDir)), os.RemoveAll(recordPath(s.RunDir)))
	}
	return err
}

func runHook(ctx context.Context, s config.Settings, variables []string, limit time.Duration) (greeted bool, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it did not end within %v", limit))
	defer cancel()
	cmd := exec.CommandContext(ctx, s.Radio.Hook)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "SMESH_FILES=" + filesOf(s.RunDir)}, variables...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = time.Second
	var output head
	cmd.Stdout, cmd.Stderr = &output, &output
	err = cmd.Run()
	said, greeted := strings.CutPrefix(string(output), greeting)
	// A hook may leave a child behind that holds its output open.
	if cmd.ProcessState != nil && cmd.ProcessState.Success() {
		return greeted, nil
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if said = strings.TrimSpace(hideKeys(s.Redact(said), variables)); said != "" {
		err = fmt.Errorf("%w: %s", err, control.Plain(said[:min(len(said), hookOutput)]))
	}
	return greeted, fmt.Errorf("radio.hook %s failed: %w", s.Radio.Hook, err)
}

// head keeps the start of what is written to it: so much more than is shown, that a
// secret which it cuts in two is not.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), 32*hookOutput-len(*h))]...)
	return len(p), nil
}
