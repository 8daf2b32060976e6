// Command smesh-lab runs a mesh of the real daemons in network namespaces.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"smesh/shared/cli"
)

func main() {
	root := &cobra.Command{
		Use:           "smesh-lab",
		Short:         "Run a mesh of the real daemons in network namespaces",
		Version:       cli.Version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(demoCommand(), runCommand(), benchCommand(), wireGuardCommand())

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "smesh-lab:", err)
		os.Exit(1)
	}
}
