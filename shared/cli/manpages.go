//go:build manpages

package cli

import (
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// The packages' man pages come from a build with this tag, which keeps the
// Markdown renderer out of the daemons.
func init() {
	buildCommands = append(buildCommands, &cobra.Command{
		Use: "manpages DIRECTORY", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.DisableAutoGenTag = true
			if completion, _, err := root.Find([]string{"completion"}); err == nil {
				completion.RemoveCommand(slices.Clone(completion.Commands())...) // one page is enough for all shells
				completion.Run = func(*cobra.Command, []string) {}
			}
			return doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "SMesh " + Version, Manual: "SMesh"}, args[0])
		},
	})
}
