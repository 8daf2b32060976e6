package cli

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/node/host"
	"smesh/shared/radio"
	"smesh/shared/trust/enrol"
)

// setup decides what an OpenWrt router is to be. The script of that name makes it so, or undoes its work.
type setup struct {
	*Env
	scripts embed.FS

	name    string
	wifi    config.WiFi
	token   enrol.Token
	timeout time.Duration
	dryRun  bool
}

// Setup returns the command `setup`, which runs the scripts of packaging/openwrt.
func Setup(scripts embed.FS) func(*Env) *cobra.Command {
	return func(e *Env) *cobra.Command {
		s := setup{Env: e, scripts: scripts}
		var passphraseFile string
		cmd := Command("setup TOKEN", "Turn a stock OpenWrt router into a node", `Sets up the radios, the clients' bridge, the firewall zone and the settings file,
joins the mesh and starts the service. The LAN and Wi-Fi that is on stay. If it
fails or is interrupted, it puts everything back. It may be run again.

An SSID or passphrase that the mesh has published wins over the flags.
TOKEN, or else the passphrase's file, may be - for standard input.`, func(cmd *cobra.Command, args []string) (err error) {
			if _, err := exec.LookPath("uci"); err != nil {
				return errors.New("setup is for OpenWrt, and this machine has no uci: use `init` and `join` here")
			}
			if args[0] == "-" && passphraseFile == "-" {
				return errors.New("only one of the token and the passphrase can come from standard input")
			}
			if s.token, err = readToken(args[0], cmd.InOrStdin(), s.timeout); err != nil {
				return err
			}
			if cmd.Flags().Changed("passphrase-file") {
				if s.wifi.Passphrase, err = config.ReadPassphrase(passphraseFile, cmd.InOrStdin()); err != nil {
					return err
				}
			}
			if cmd.Flags().Changed("ssid") {
				if _, err := config.Example(config.Agent, map[string]string{"mesh.interfaces": backboneRadio, "radio.ssid": s.wifi.SSID}); err != nil || s.wifi.SSID == "" {
					return errors.New("--ssid takes a network name of 1 to 32 bytes")
				}
			}
			return s.run(cmd.Context())
		})
		cmd.Flags().StringVar(&s.wifi.SSID, "ssid", "", "the `name` of the clients' Wi-Fi, unless the mesh has one")
		cmd.Flags().StringVar(&passphraseFile, "passphrase-file", "", "the `file` with its WPA2 passphrase, unless the mesh has one")
		cmd.Flags().StringVar(&s.name, "name", "", "this node's `name` (default: the host name, or one from its MAC if that is OpenWrt)")
		cmd.Flags().DurationVar(&s.timeout, "timeout", time.Minute, "how long to look for the gateway")
		cmd.Flags().BoolVar(&s.dryRun, "dry-run", false, "print what would change, and change nothing")
		return cmd
	}
}

func (s *setup) run(ctx context.Context) error {
	if os.Geteuid() != 0 {
		return errors.New("setup must be run as root")
	}
	work, err := os.MkdirTemp("", "smesh-setup-")
	if err != nil {
		return err
	}
	if err := s.unpack(work); err != nil {
		return errors.Join(fmt.Errorf("%w\nnothing was changed", err), os.RemoveAll(work))
	}
	// The owner may be logged in over a radio that is about to restart.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	script := exec.CommandContext(ctx, "sh", filepath.Join(work, "setup"))
	script.Stdout, script.Stderr = s.Out, s.Err
	script.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	script.Cancel = func() error { return syscall.Kill(-script.Process.Pid, syscall.SIGTERM) }
	if err := script.Run(); script.ProcessState == nil {
		return errors.Join(err, os.RemoveAll(work))
	}
	switch {
	case !script.ProcessState.Success():
		return errors.New("setup did not finish")
	case s.dryRun:
		return nil
	}
	return s.conclude()
}

// unpack fills the script's directory, which the script describes.
func (s *setup) unpack(work string) error {
	old, text, err := s.settingsFile()
	if err != nil {
		return err
	}
	planned := filepath.Join(work, "agent.yaml")
	if err := createFile(planned, text, 0o600); err != nil {
		return err
	}
	settings, token, err := s.plan(planned, old.StateDir)
	if err != nil {
		return errors.New(strings.ReplaceAll(err.Error(), planned, s.ConfigPath))
	}
	program, programErr := os.Executable()
	path, pathErr := filepath.Abs(s.ConfigPath)
	given := []string{"program=" + program, "settings=" + path, "state_dir=" + old.StateDir, "run_dir=" + old.RunDir,
		"timeout=" + s.timeout.String(), "token=" + token, "dry_run=", "new_backbone="}
	if s.dryRun {
		given = append(given, "dry_run=yes")
	}
	if old.Backbone.Interface == "" {
		given = append(given, "new_backbone="+settings.Backbone.Interface)
	}
	entries, err := s.scripts.ReadDir(".")
	for _, entry := range entries {
		content, _ := s.scripts.ReadFile(entry.Name()) // it has just been listed
		err = errors.Join(err, createFile(filepath.Join(work, entry.Name()), string(content), 0o600))
	}
	return errors.Join(err, programErr, pathErr,
		createFile(filepath.Join(work, "given"), shellAssignments("", given), 0o600),
		createFile(filepath.Join(work, "radio.env"), shellAssignments("export ", radio.HookVariables(settings)), 0o600))
}

// plan returns the settings that the radios start with, and the token unless the node has no need of it.
func (s *setup) plan(file, stateDir string) (settings config.Settings, token string, err error) {
	m, err := s.program.stored(stateDir)
	if err != nil {
		return settings, "", err
	}
	if settings, err = config.LoadOver(file, config.Agent, []byte(s.token.Backbone)); err != nil {
		return settings, "", err
	}
	token = s.token.String()
	if _, member := m.Policy.Signer(addr.IDOf(s.token.Gateway[:])); member {
		// A node that has missed a change of the backbone's name or key must join again.
		current, err := config.LoadOver(file, config.Agent, m.Settings)
		current.Backbone = m.Backbone(current)
		if was, is := current.Backbone, settings.Backbone; err == nil && (is.Key == "" || is.Key == was.Key && is.Name == was.Name) {
			settings, token = current, ""
		}
	}
	if settings.Backbone.Interface != "" && settings.Backbone.Key == "" {
		settings.Backbone.Key = config.Secret(newKey()) // until the daemon has the true one
		if len(settings.Mesh.Wired) == 0 {
			s.Note("this token does not hold the backbone's key, so the radio may not find the mesh: give a gateway a backbone.interface, and `invite` without --plain")
		}
	}
	wifi := &settings.Radio.WiFi
	if wifi.SSID = cmp.Or(wifi.SSID, s.wifi.SSID); wifi.Protection() == config.Unstated {
		wifi.Passphrase = s.wifi.Passphrase
	}
	return settings, token, host.Takeover(settings)
}

// conclude says what has become of the flags, which only the mesh's settings could tell.
func (s *setup) conclude() error {
	settings, err := s.Settings()
	if err != nil {
		return err
	}
	mesh := settings.Radio.WiFi
	secured := mesh.Protection() != config.Unstated
	if s.wifi.SSID != "" && mesh.SSID != "" && mesh.SSID != s.wifi.SSID {
		s.Note("--ssid is not used, as the mesh's SSID is %s", mesh.SSID)
	}
	if s.wifi.Passphrase != "" && secured && mesh.Passphrase != s.wifi.Passphrase {
		s.Note("the passphrase is not used, as the mesh has its own security; `smesh-gateway passphrase` changes that of all routers")
	}
	switch {
	case mesh.SSID == "" && s.wifi.SSID == "":
		s.Note("the mesh has no radio.ssid: unless this router has one already, it serves no clients until you publish one, or give --ssid")
	case !secured && s.wifi.Passphrase == "":
		s.Note("the mesh has no radio.passphrase: unless this router has one already, it serves no clients until you publish one, or give --passphrase-file")
	case mesh.SSID == "" || !secured:
		s.Note("the flags hold for this router alone; `smesh-gateway settings set` publishes an SSID and a passphrase for all")
	}
	fmt.Fprintf(s.Out, "%s is a node of the mesh. `%s status` shows how it fares.\n", control.Plain(settings.Name), s.program.name)
	return nil
}

func shellAssignments(prefix string, assignments []string) (script string) {
	for _, assignment := range assignments {
		name, value, _ := strings.Cut(assignment, "=")
		script += prefix + name + "='" + strings.ReplaceAll(value, "'", `'\''`) + "'\n"
	}
	return script
}
