package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/store"
	"smesh/shared/trust/identity"
	"smesh/shared/trust/membership"
)

// backup is all that makes a machine one particular node.
type backup struct {
	Role     config.Role `json:"role"`
	Settings []byte      `json:"settings"`
	// KeyFile is empty for a node that joined with a token.
	KeyFile []byte `json:"key_file,omitempty"`
	// State holds the files of state_dir by name.
	State map[string][]byte `json:"state"`
}

func (e *Env) backupCommand() *cobra.Command {
	cmd := Command("backup FILE", "Save this node's settings, key and identity in one file",
		"The daemon may be running. Whoever has the file can take this node's place, so\nkeep it as you would a private key.",
		func(_ *cobra.Command, args []string) error { return e.backUp(args[0]) })
	cmd.ValidArgsFunction = nil
	return cmd
}

func (e *Env) backUp(path string) error {
	s, err := e.directories()
	if err != nil {
		return err
	}
	// A damaged state must not take the place of a good backup.
	if _, err := identity.Load(s.StateDir); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s holds no identity, so there is nothing to save yet: start the daemon or join first", s.StateDir)
	} else if _, stored := membership.Stored(s.StateDir); err != nil || stored != nil {
		return errors.Join(err, stored)
	}
	if _, err := readBackup(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s exists and is no backup, so it is kept: name another file", path)
	}
	b := backup{Role: e.program.role, State: map[string][]byte{}}
	if b.Settings, err = os.ReadFile(e.ConfigPath); err != nil {
		return err
	}
	if b.KeyFile, err = readIfAny(s.Mesh.KeyFile); err != nil {
		return err
	}
	for _, name := range stateFiles(s.StateDir) {
		if b.State[name], err = os.ReadFile(filepath.Join(s.StateDir, name)); err != nil {
			return err
		}
	}
	if err := store.Save(path, b); err != nil {
		return err
	}
	_, err = fmt.Fprintf(e.Out, "Wrote %s. Keep a copy on another machine, where only you can read it.\n", control.Plain(path))
	return err
}

func (e *Env) restoreCommand() *cobra.Command {
	var force bool
	cmd := Command("restore FILE", "Make this machine the node that a backup was taken of",
		"The daemon must be stopped, and the old machine must stay off. Settings that have\n"+
			"been written for this machine are kept. The node catches up with the mesh's key\nand settings when it starts.",
		func(cmd *cobra.Command, args []string) error { return e.restore(cmd.Context(), args[0], force) })
	cmd.Flags().BoolVar(&force, "force", false, "replace another key or state, and keep each such file as FILE.old")
	cmd.ValidArgsFunction = nil
	return cmd
}

// restore can be run again after a crash, as it passes over the files that are right already.
func (e *Env) restore(ctx context.Context, path string, force bool) error {
	b, err := readBackup(path)
	switch {
	case err != nil:
		return err
	case b.Role != e.program.role:
		return fmt.Errorf("%s is for smesh-%s: run `smesh-%[2]s restore`", path, b.Role)
	}
	if err := e.restoreSettings(b.Settings); err != nil {
		return err
	}
	s, err := e.directories()
	if err != nil {
		return err
	}
	if _, err := control.Call[control.Status](ctx, s.RunDir, control.CommandStatus, control.None{}); err == nil {
		return errors.New("the daemon is running: stop it, and restore again")
	}
	// A key file or state that the backup lacks must go too, or it would decide which mesh this is.
	wanted := map[string][]byte{s.Mesh.KeyFile: b.KeyFile}
	for _, name := range slices.Concat(stateFiles(s.StateDir), slices.Collect(maps.Keys(b.State))) {
		wanted[filepath.Join(s.StateDir, filepath.Base(name))] = b.State[name]
	}
	if err := e.putInPlace(wanted, force); err != nil {
		return err
	}
	self, err := identity.Load(s.StateDir)
	if err == nil {
		_, err = fmt.Fprintf(e.Out, "This machine is node %s again. Start the daemon with `service %s start`.\n", self.ID(), e.program.name)
	}
	return err
}

// restoreSettings keeps a file that somebody has written, since another machine may have other interfaces.
func (e *Env) restoreSettings(text []byte) error {
	if old, _ := os.ReadFile(e.ConfigPath); bytes.Equal(old, text) {
		return nil
	}
	if e.makeWay(string(text), false) == nil {
		return createFile(e.ConfigPath, string(text), 0o600)
	}
	e.Note("%s is kept; the backup's settings are in %[1]s.restored", e.ConfigPath)
	return store.Replace(e.ConfigPath+".restored", text)
}

// putInPlace gives each path its content, or no file for none. Without force it changes all or nothing.
func (e *Env) putInPlace(wanted map[string][]byte, force bool) error {
	var displaced []string
	for _, path := range slices.Sorted(maps.Keys(wanted)) {
		switch old, err := readIfAny(path); {
		case err != nil:
			return err
		case bytes.Equal(old, wanted[path]):
			delete(wanted, path)
		case old != nil && !force:
			return fmt.Errorf("%s differs from the backup, and may be newer or another node's: --force replaces it, and keeps it as %[1]s.old", path)
		case old != nil:
			displaced = append(displaced, path)
		}
	}
	for _, path := range displaced {
		if err := os.Rename(path, path+".old"); err != nil {
			return err
		}
		e.Note("the former %s is now %[1]s.old", path)
	}
	for path, content := range wanted {
		if content == nil {
			continue
		}
		if err := store.Replace(path, content); err != nil {
			return err
		}
	}
	return nil
}

func readBackup(path string) (backup, error) {
	b, err := store.Load[backup](path)
	if errors.Is(err, store.ErrDamaged) || err == nil && len(b.State) == 0 {
		return b, fmt.Errorf("%s is damaged, or was not written by `backup`", path)
	}
	return b, err
}

func stateFiles(stateDir string) []string {
	names, _ := fs.Glob(os.DirFS(stateDir), "*.json")
	return names
}

func readIfAny(path string) ([]byte, error) {
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return content, err
}
