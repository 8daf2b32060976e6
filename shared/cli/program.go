// Package cli is the command line that smesh-agent and smesh-gateway share:
// running the daemon, checking its settings, and asking it what it sees.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"smesh/shared/config"
	"smesh/shared/node"
	"smesh/shared/node/control"
	"smesh/shared/trust/membership"
)

// Version is set by the linker, from git. Otherwise it is the module's version,
// which for an untagged commit ends in that commit.
var Version string

func init() {
	if info, ok := debug.ReadBuildInfo(); ok {
		Version = cmp.Or(Version, builtVersion(info))
	}
}

func builtVersion(info *debug.BuildInfo) string {
	if v := info.Main.Version; v != "" && v != "(devel)" {
		return v
	}
	if at := slices.IndexFunc(info.Settings, func(s debug.BuildSetting) bool { return s.Key == "vcs.revision" }); at >= 0 {
		return info.Settings[at].Value
	}
	return "unknown" // built with -buildvcs=false, or outside a checkout
}

// program is one of the two daemons. Its functions touch the machine, so tests stand in for them.
type program struct {
	name     string
	role     config.Role
	commands []func(*Env) *cobra.Command

	run     func(context.Context, node.Options, func(*node.Node)) error
	cleanup func(config.Settings) error
	stored  func(stateDir string) (membership.Membership, error)
}

// Main runs the command that the arguments name, which may be one of the further commands, and exits.
func Main(role config.Role, start Start, commands ...func(*Env) *cobra.Command) {
	p := program{"smesh-" + string(role), role, commands, start.run, node.Cleanup, membership.Stored}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	// A second signal ends a program that is slow to stop.
	context.AfterFunc(ctx, stop)
	os.Exit(execute(ctx, p, os.Args[1:], os.Stdout, os.Stderr))
}

func execute(ctx context.Context, p program, args []string, stdout, stderr io.Writer) int {
	root := rootCommand(&Env{program: p, Out: stdout, Err: stderr})
	root.SetArgs(args)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	for line := range strings.Lines(strings.TrimSpace(err.Error())) {
		if line = strings.TrimSpace(line); line != "" {
			fmt.Fprintf(stderr, "%s: %s\n", p.name, control.Plain(line))
		}
	}
	if errors.As(err, new(settingsError)) {
		return exitBadSettings
	}
	return 1
}

// exitBadSettings is EX_CONFIG, by which systemd knows that a retry is of no use.
const exitBadSettings = 78

// settingsError is why `run` did not get as far as starting.
type settingsError struct{ error }

// buildCommands holds the commands that build tags add.
var buildCommands []*cobra.Command

func rootCommand(e *Env) *cobra.Command {
	root := &cobra.Command{
		Use:           e.program.name,
		Short:         "Access router or relay of an SMesh roaming Wi-Fi mesh",
		Version:       Version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetOut(e.Out)
	root.SetErr(e.Err)
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.PersistentFlags().StringVarP(&e.ConfigPath, "config", "c", config.DefaultPath(e.program.role), "the settings `file`")
	root.AddCommand(e.runCommand(), e.reloadCommand(), e.waitCommand(),
		e.checkCommand(), e.initCommand(), e.doctorCommand(), e.cleanupCommand(), e.versionCommand(), e.backupCommand(), e.restoreCommand(),
		e.statusCommand(), e.nodesCommand(), e.routesCommand(), e.clientsCommand(), e.eventsCommand(), e.joinCommand(), e.keyCommand())
	if e.program.role == config.Gateway {
		root.Short = "Internet gateway of an SMesh roaming Wi-Fi mesh"
		root.AddCommand(e.flowsCommand(), e.keygenCommand())
	}
	root.AddCommand(buildCommands...)
	for _, further := range e.program.commands {
		root.AddCommand(further(e))
	}
	return root
}

// Command builds a command whose arguments are the words of use after the first.
func Command(use, short, long string, run func(cmd *cobra.Command, args []string) error) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Long: strings.TrimSpace(short + ".\n\n" + long),
		Args: arguments(strings.Fields(use)[1:]), ValidArgsFunction: cobra.NoFileCompletions, RunE: run,
	}
}

// command is Command for one that takes no arguments.
func command(name, short, long string, do func(context.Context) error) *cobra.Command {
	return Command(name, short, long, func(cmd *cobra.Command, _ []string) error { return do(cmd.Context()) })
}

// arguments checks that a command has just the named arguments.
func arguments(names []string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s needs %s; see `%s --help`", cmd.Name(), names[len(args)], cmd.CommandPath())
		case len(args) > len(names) && len(names) == 0:
			return fmt.Errorf("%s takes no arguments, but found %q; see `%s --help`", cmd.Name(), args[0], cmd.CommandPath())
		case len(args) > len(names):
			return fmt.Errorf("%s takes nothing after %s; see `%s --help`", cmd.Name(), names[len(names)-1], cmd.CommandPath())
		}
		return nil
	}
}

func (e *Env) versionCommand() *cobra.Command {
	return command("version", "Print the version", "", func(context.Context) error {
		_, err := fmt.Fprintln(e.Out, e.program.name, "version", Version)
		return err
	})
}

// Env is what a command works with. ConfigPath and JSON are set by the time
// the command runs.
type Env struct {
	ConfigPath string
	// JSON is the --json flag of a command that was passed to OfferJSON.
	JSON     bool
	Out, Err io.Writer
	program  program
}

// Settings loads the settings, over the stored mesh-wide ones.
func (e *Env) Settings() (config.Settings, error) {
	meshWide, err := e.meshWide()
	if err != nil {
		return config.Settings{}, err
	}
	return config.LoadOver(e.ConfigPath, e.program.role, meshWide)
}

func (e *Env) meshWide() ([]byte, error) {
	// The file alone need not be valid: its fixed leases may lie in a prefix
	// that only the mesh-wide settings give.
	s, err := e.directories()
	if err != nil {
		return nil, err
	}
	m, err := e.program.stored(s.StateDir)
	return m.Settings, err
}

// enrolled reports whether the state directory holds a mesh key, so that the node needs no key file.
func (e *Env) enrolled(s config.Settings) bool {
	m, _ := e.program.stored(s.StateDir) // meshWide reports the error
	return m.Policy.Exists()
}

// directories returns settings that are good for finding the daemon, even if
// the file has gone bad since the daemon read it.
func (e *Env) directories() (config.Settings, error) {
	return config.Salvage(e.ConfigPath, e.program.role)
}

// Show sends one request to the running daemon, and prints the result: as JSON if that was asked for.
func Show[Result, Args any](ctx context.Context, e *Env, command control.Command, args Args, plain func(Result) error) error {
	result, err := Ask[Result](ctx, e, command, args)
	switch {
	case err != nil:
		return err
	case e.JSON:
		return e.PrintJSON(result)
	}
	return plain(result)
}

// Ask sends one request to the running daemon.
func Ask[Result, Args any](ctx context.Context, e *Env, command control.Command, args Args) (result Result, err error) {
	s, err := e.directories()
	if err != nil {
		return result, err
	}
	return control.Call[Result](ctx, s.RunDir, command, args)
}

// OfferJSON gives cmd the --json flag, and returns it.
func (e *Env) OfferJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&e.JSON, "json", false, "print JSON")
	return cmd
}

// Note tells the user something on standard error.
func (e *Env) Note(format string, args ...any) {
	fmt.Fprintln(e.Err, "note:", control.Plain(fmt.Sprintf(format, args...)))
}
