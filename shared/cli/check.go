package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"smesh/shared/cli/doctor"
	"smesh/shared/config"
	"smesh/shared/node/host"
	"smesh/shared/radio"
)

func (e *Env) checkCommand() *cobra.Command {
	return command("check", "Print the effective settings, or name each mistake", `Needs neither root nor the interfaces. The output is itself a settings file,
but never holds the key, and shows <hidden> for a passphrase.`, e.check)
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
	text, err := config.Effective(e.ConfigPath, e.program.role, meshWide)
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
	if s, err := config.LoadOver(e.ConfigPath, e.program.role, meshWide); err == nil {
		if err := host.Takeover(s); err != nil {
			return err
		}
		for _, note := range s.Overlaps() {
			e.Note("%s", note)
		}
	}
	_, err = io.WriteString(e.Out, text)
	return err
}

func (e *Env) cleanupCommand() *cobra.Command {
	return command("cleanup", "Remove all that the daemon installed in the kernel", `Removes its devices, routes, rules and nftables tables, and restores the
switches that it changed. Stop the daemon first. Stored keys and settings stay.
What radio.hook has started is stopped.`, func(ctx context.Context) error {
		// Removing a package must clean up even after a bad edit.
		s, err := e.directories()
		if err != nil {
			return err
		}
		if err := e.program.cleanup(s); err != nil {
			return err
		}
		return radio.Stop(ctx, s)
	})
}

func (e *Env) doctorCommand() *cobra.Command {
	return e.OfferJSON(command("doctor", "Find what keeps this machine from serving the mesh", `Checks kernel features, interfaces, MTUs, the key, other firewalls, a rival
DHCP server and the running daemon, and gives the remedy for each fault. It
changes nothing, and sends one DHCP request on each access interface.`, func(ctx context.Context) error {
		settings, err := e.Settings()
		if err != nil {
			return err
		}
		return e.printFindings(doctor.Examine(ctx, settings, e.program.role, e.enrolled(settings)))
	}))
}

func (e *Env) printFindings(findings []doctor.Finding) (err error) {
	var rows [][]string
	failed := 0
	for _, f := range findings {
		rows = append(rows, []string{string(f.Level), f.Check, f.Text})
		if len(f.Commands) > 0 {
			rows = append(rows, []string{"remedy", f.Check, "as root, run:"})
		} else if f.Remedy != "" {
			rows = append(rows, []string{"remedy", f.Check, f.Remedy})
		}
		// Each has a line to itself, to be pasted.
		for _, command := range f.Commands {
			rows = append(rows, []string{"    " + command})
		}
		if f.Level == doctor.Fail {
			failed++
		}
	}
	if e.JSON {
		err = e.PrintJSON(findings)
	} else {
		err = e.printTable(nil, rows)
	}
	if err == nil && failed > 0 {
		err = fmt.Errorf("%d of the checks failed", failed)
	}
	return err
}
