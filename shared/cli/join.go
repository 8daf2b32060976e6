package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/node/host"
	"smesh/shared/trust/enrol"
	"smesh/shared/trust/identity"
	"smesh/shared/trust/membership"
	"smesh/shared/trust/policy"
)

func (e *Env) joinCommand() *cobra.Command {
	var timeout time.Duration
	var run bool
	cmd := Command("join TOKEN", "Enrol this node with a token from a gateway", `Finds the mesh on mesh.interfaces, through any number of hops, and stores the
node's identity, the mesh key and the mesh-wide settings in state_dir. Nothing is
stored unless the gateway accepts the token, and proves that it made it.
TOKEN may be - for standard input, which keeps it out of the list of processes.`, func(cmd *cobra.Command, args []string) error {
		token, err := readToken(args[0], cmd.InOrStdin(), timeout)
		if err != nil {
			return err
		}
		if err := e.join(cmd.Context(), token, timeout); err != nil {
			return err
		}
		if run {
			return e.run(cmd.Context(), false)
		}
		_, err = fmt.Fprintf(e.Out, "Start the daemon with `service %[1]s start`, or `%[1]s run`.\n", e.program.name)
		return err
	})
	cmd.Flags().DurationVar(&timeout, "timeout", 30*time.Second, "how long to look for the gateway")
	cmd.Flags().BoolVar(&run, "run", false, "go on to run the daemon")
	return cmd
}

// readToken takes the token from an argument, or from stdin if that is -, and checks the time allowed for its use.
func readToken(argument string, stdin io.Reader, timeout time.Duration) (enrol.Token, error) {
	if timeout <= 0 {
		return enrol.Token{}, fmt.Errorf("--timeout is %v; expected a time to wait, like 30s", timeout)
	}
	if argument == "-" {
		text, err := io.ReadAll(io.LimitReader(stdin, 4096))
		if argument = string(text); err != nil {
			return enrol.Token{}, fmt.Errorf("read the token: %w", err)
		}
	}
	return enrol.ParseToken(argument)
}

// join finds every local fault first, as the token works only once.
func (e *Env) join(ctx context.Context, token enrol.Token, timeout time.Duration) error {
	settings, err := e.Settings()
	if err != nil {
		return err
	}
	old, err := membership.Stored(settings.StateDir)
	if err != nil {
		return err
	}
	self, err := identity.Load(settings.StateDir)
	if errors.Is(err, fs.ErrNotExist) {
		self, err = identity.New(), nil
	}
	if err = errors.Join(err, checkWritable(settings.StateDir)); err != nil {
		return err
	}
	if _, err := config.ReadKey(settings.Mesh.KeyFile); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; or remove the file, which a node that joins does not need", err)
	}
	if _, err := control.Call[control.Status](ctx, settings.RunDir, control.CommandStatus, control.None{}); err == nil {
		return errors.New("the daemon is running with the key that it has: stop it, and join again")
	}
	if err := host.Missing(settings); err != nil {
		e.Note("%v", err)
	}
	asking, err := config.LoadOver(e.ConfigPath, e.program.role, []byte(token.Backbone))
	if err != nil {
		return fmt.Errorf("the token's backbone does not suit this node: %w", err)
	}

	links := joinLinks{env: e, address: self.ID().LinkLocal()}
	var grant *enrol.Grant
	if err := links.during(ctx, asking, func() (err error) {
		grant, err = enrol.Join(ctx, asking, self, token, timeout, func() { links.answered.Store(true) })
		return err
	}); err != nil {
		return err
	}
	p, err := grant.Verify(policy.Policy{})
	if err != nil {
		return err
	}
	m := old.Enrolled(grant.Key, p, grant.Signed, settings.Mesh.KeyFile)
	if next, err := config.LoadOver(e.ConfigPath, e.program.role, p.Settings.Text); err == nil {
		m.Settings = p.Settings.Text
		links.keeper.Remember(next)
		if was, is := asking.Backbone, m.Backbone(next); was.Interface != "" && was.Key != "" && (was.Name != is.Name || was.Key != is.Key) {
			e.Note("the daemon will use another backbone.name or backbone.key than the token's: if the gateway has them in its own file, publish them with `settings set`, and join again")
		}
	} else {
		e.Note("the mesh-wide settings are left out until this is mended: %v", err)
	}
	// The token is now bound to this identity, so that is stored first.
	if err := self.Save(settings.StateDir); err != nil {
		return err
	}
	if err := m.Save(settings.StateDir); err != nil {
		return err
	}
	gateway, _ := p.Signer(grant.Signed.Signer)
	_, err = fmt.Fprintf(e.Out, "%s has joined the mesh of %s, as node %s.\n", control.Plain(settings.Name), control.Plain(gateway.Name), self.ID())
	return err
}

// checkWritable creates nothing, and so asks about the nearest directory that exists.
func checkWritable(stateDir string) error {
	for dir := stateDir; ; dir = filepath.Dir(dir) {
		err := unix.Access(dir, unix.W_OK|unix.X_OK)
		if err == nil {
			return nil
		}
		if !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return fmt.Errorf("state_dir %s cannot be written (%s: %w): run this as root, or name another directory", stateDir, dir, err)
		}
	}
}
