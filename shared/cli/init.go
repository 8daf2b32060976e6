package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/node/host"
)

// initOption is a flag of `init`, and the setting that it fills in.
type initOption struct {
	flag, key, usage string
	gatewayOnly      bool
}

var initOptions = []initOption{
	{"name", "name", "this node's `name` (default: the host name)", false},
	{"mesh", "mesh.interfaces", "the backbone `interfaces`, with commas between", false},
	{"wired", "mesh.wired", "the backbone `interfaces` that are cables", false},
	{"key-file", "mesh.key_file", "the `file` with the mesh key", false},
	{"access", "access.interface", "the clients' `interface` (leave out on a relay)", false},
	{"mode", "access.mode", "the handoff `mode`: associated, steered or beacon", false},
	{"uplink", "uplink.interface", "the `interface` that leads to the Internet", true},
	{"peers", "uplink.peers", "the `hosts` of gateways on other islands, with commas between", true},
}

func (e *Env) initCommand() *cobra.Command {
	var force, withKey, exit bool
	values := map[string]*string{}
	cmd := command("init", "Write a first settings file", `The file explains every setting, and has those that the flags give in force.
A file that somebody has edited is replaced only with --force.`, func(context.Context) error {
		chosen := map[string]string{}
		for key, value := range values {
			if *value != "" {
				chosen[key] = *value
			}
		}
		if exit {
			chosen["uplink.exit"] = "true"
		}
		return e.initialise(chosen, force, withKey)
	})
	for _, o := range initOptions {
		if !o.gatewayOnly || e.program.role == config.Gateway {
			values[o.key] = cmd.Flags().String(o.flag, "", o.usage)
		}
	}
	cmd.Flags().BoolVar(&force, "force", false, "replace the settings file, and keep the old one as FILE.old")
	if e.program.role == config.Gateway {
		cmd.Flags().BoolVar(&withKey, "new-key", false, "start a new mesh: write a new key file too")
		cmd.Flags().BoolVar(&exit, "exit", false, "make this gateway an exit, which needs only --uplink")
	}
	return cmd
}

func (e *Env) initialise(chosen map[string]string, force, withKey bool) error {
	text, err := config.Example(e.program.role, chosen)
	if err != nil {
		return fmt.Errorf("%w\nnothing was written; see `%s init --help` for the flags", err, e.program.name)
	}
	planned := config.Defaults()
	planned.Access.Interface = chosen["access.interface"]
	if err := host.Takeover(planned); err != nil {
		return fmt.Errorf("%w\nnothing was written", err)
	}
	if err := e.makeWay(text, force); err != nil {
		return err
	}
	if err := createFile(e.ConfigPath, text, 0o644); err != nil {
		return err
	}
	fmt.Fprintln(e.Out, "Wrote", control.Plain(e.ConfigPath))
	if withKey {
		if err := e.createKey(); err != nil {
			return err
		}
	}
	if len(chosen) == 0 {
		fmt.Fprintln(e.Out, "Next, name this node's interfaces in it.")
	}
	_, err = fmt.Fprintf(e.Out, "`%s doctor` tells whether this machine is ready.\n", e.program.name)
	return err
}

// makeWay clears the settings file's place. What a package put there, and
// what is about to be written anyway, is nobody's work and may go.
func (e *Env) makeWay(text string, force bool) error {
	old, err := os.ReadFile(e.ConfigPath)
	blank, _ := config.Example(e.program.role, nil)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case string(old) == blank || string(old) == text:
		return os.Remove(e.ConfigPath)
	case !force && !setsNothing(string(old)):
		return fmt.Errorf("%s exists already; edit it, or replace it with --force", e.ConfigPath)
	}
	e.Note("the old settings are in %s.old", e.ConfigPath)
	return os.Rename(e.ConfigPath, e.ConfigPath+".old")
}

// setsNothing recognises the sample of any version: it has only comments and the names of sections.
func setsNothing(text string) bool {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' && !strings.HasSuffix(line, ":") {
			return false
		}
	}
	return true
}

func (e *Env) createKey() error {
	s, err := e.directories()
	if err != nil {
		return err
	}
	err = createFile(s.Mesh.KeyFile, newKey()+"\n", 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already, and was kept; move it away if this is to be a new mesh", s.Mesh.KeyFile)
	}
	if err == nil {
		fmt.Fprintln(e.Out, "Wrote a new mesh key to", control.Plain(s.Mesh.KeyFile))
	}
	return err
}

// createFile never replaces a file, and leaves none that is half written.
func createFile(path, text string, mode fs.FileMode) error {
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	var file *os.File
	if err == nil {
		file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this as root", err)
	}
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}
