package cli

import (
	"fmt"

	"github.com/spf13/cobra"
)

// Arguments checks that a command has just the named arguments.
func Arguments(names ...string) cobra.PositionalArgs {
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
