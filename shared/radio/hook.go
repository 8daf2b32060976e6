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
	"strconv"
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
)

var errNoHook = errors.New("radio.ssid and radio.channel are not applied here, because this node has no radio.hook")

// Node is what the hook needs of its node.
type Node interface {
	Context() context.Context
	Sleep(time.Duration) bool
	Report(name string, err error, remedy string)
}

// Configure runs radio.hook until it succeeds. The run directory remembers with
// what, so a restart of the daemon leaves the radio alone, and a reboot does not.
func Configure(n Node, settings config.Settings, log *slog.Logger) {
	radio, record := settings.Radio, filepath.Join(settings.RunDir, "radio.json")
	if radio.SSID == "" && radio.Channel == 0 {
		return
	}
	if radio.Hook == "" {
		if settings.Access.Interface != "" { // a relay has no clients' network
			n.Report("radio", errNoHook, "set radio.hook in this node's file; on OpenWrt, to /usr/libexec/smesh/uci-radio")
		}
		return
	}
	variables := hookVariables(settings)
	wanted := append([]string{radio.Hook}, variables...)
	if applied, _ := store.Load[[]string](record); slices.Equal(applied, wanted) {
		return
	}
	_ = os.Remove(record) // the radio is about to be in no known state
	for again := true; again; again = n.Sleep(hookRetry) {
		err := runHook(n.Context(), radio.Hook, variables, hookTime)
		if n.Report("radio", err, "mend radio.hook or the radio's own settings; the daemon keeps trying"); err == nil {
			_ = store.Save(record, wanted) // at worst it runs again
			log.Info("applied the radio settings", "ssid", radio.SSID, "channel", radio.Channel)
			return
		}
	}
}

func hookVariables(s config.Settings) []string {
	return []string{"SMESH_SSID=" + s.Radio.SSID, "SMESH_CHANNEL=" + strconv.Itoa(s.Radio.Channel), "SMESH_INTERFACE=" + s.Access.Interface}
}

func runHook(ctx context.Context, path string, variables []string, limit time.Duration) error {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it did not end within %v", limit))
	defer cancel()
	cmd := exec.CommandContext(ctx, path)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, variables...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = time.Second
	var output head
	cmd.Stdout, cmd.Stderr = &output, &output
	err := cmd.Run()
	// A hook may leave a child behind that holds its output open.
	if cmd.ProcessState != nil && cmd.ProcessState.Success() {
		return nil
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if said := strings.TrimSpace(string(output)); said != "" {
		err = fmt.Errorf("%w: %s", err, control.Plain(said))
	}
	return fmt.Errorf("radio.hook %s failed: %w", path, err)
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), hookOutput-len(*h))]...)
	return len(p), nil
}
