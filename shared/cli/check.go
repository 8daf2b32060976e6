package cli

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"smesh/shared/config"
)

func (e *Env) checkCommand() *cobra.Command {
	return command("check", "Print the effective settings, or name each mistake", `Needs neither root nor the interfaces. The output is itself a settings file,
and never holds the key.`, e.check)
}

func (e *Env) check(context.Context) error {
	local, err := e.directories()
	if err != nil {
		return err
	}
	for _, note := range config.StrayVariables() {
		e.Note("%s", note)
	}
	meshWide, storeErr := e.meshWide()
	if errors.Is(storeErr, fs.ErrPermission) {
		e.Note("mesh-wide settings are left out, as only root may read them: %v", storeErr)
		storeErr = nil
	}
	text, err := config.Effective(e.ConfigPath, e.program.Role, meshWide)
	_, keyErr := config.ReadKey(local.Mesh.KeyFile)
	if keyErr != nil && !errors.Is(keyErr, config.ErrDamagedKey) {
		// An enrolled node has no key file, and a user may not read it.
		if err == nil && !e.enrolled(local) {
			e.Note("the key was not checked: %v", keyErr)
		}
		keyErr = nil
	}
	if err := errors.Join(err, keyErr, storeErr); err != nil {
		return err
	}
	_, err = io.WriteString(e.Out, text)
	return err
}

func (e *Env) keygenCommand() *cobra.Command {
	return command("keygen", "Print a new mesh key", "The key is 32 random bytes in base64. Keep it where only root can read it.",
		func(context.Context) error {
			_, err := fmt.Fprintln(e.Out, newKey())
			return err
		})
}

func newKey() string {
	var key [32]byte
	_, _ = rand.Read(key[:]) // never fails
	return base64.StdEncoding.EncodeToString(key[:])
}

func (e *Env) cleanupCommand() *cobra.Command {
	return command("cleanup", "Remove all that the daemon installed in the kernel", `Removes its devices, routes, rules and nftables tables, and restores the
switches that it changed. Stop the daemon first. Stored keys and settings stay.`, func(context.Context) error {
		// Removing a package must clean up even after a bad edit.
		s, err := e.directories()
		if err != nil {
			return err
		}
		return e.program.Cleanup(s)
	})
}
