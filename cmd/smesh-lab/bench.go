package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"smesh/cmd/smesh-lab/internal/bench"
	"smesh/cmd/smesh-lab/internal/bench/failures"
	"smesh/cmd/smesh-lab/internal/bench/rates"
	"smesh/cmd/smesh-lab/internal/bench/rivals"
	"smesh/cmd/smesh-lab/internal/bench/roaming"
	"smesh/cmd/smesh-lab/internal/bench/scale"
	"smesh/cmd/smesh-lab/internal/sandbox"
)

func benchCommand() *cobra.Command {
	options := bench.Options{Out: os.Stdout}
	all := slices.Concat(rates.All, scale.All, roaming.All, failures.All, rivals.All)
	var list bool
	cmd := &cobra.Command{
		Use:   "bench [NAME...]",
		Short: "Run the named benchmarks, or all of them",
		RunE: func(cmd *cobra.Command, names []string) error {
			if list {
				fmt.Printf("%-16s%-14s%s\n", "NAME", "RUNS", "MEASURES")
				for _, b := range all {
					fmt.Printf("%-16s%-14s%s\n", b.Name, b.When, b.Title)
				}
				return nil
			}
			benchmarks, err := bench.Select(all, names, options.Short)
			if err != nil {
				return err
			}
			if err := sandbox.Enter(); err != nil {
				return err
			}
			if err := os.MkdirAll(filepath.Dir(options.Report), 0o755); err != nil {
				return fmt.Errorf("no place for the report; choose one with --report: %w", err)
			}
			return bench.Measure(cmd.Context(), benchmarks, options)
		},
	}
	cmd.Flags().BoolVar(&list, "list", false, "list the benchmarks, and run none")
	cmd.Flags().BoolVar(&options.Short, "short", false, "run each just long enough to prove that it works")
	cmd.Flags().StringVar(&options.Report, "report", filepath.Join("out", "bench.html"), "write the HTML report to `FILE`")
	return cmd
}

func wireGuardCommand() *cobra.Command {
	return &cobra.Command{
		Use:    rates.WireGuardCommand,
		Hidden: true,
		RunE:   func(cmd *cobra.Command, _ []string) error { return rates.ServeWireGuard(cmd.Context(), os.Stdin) },
	}
}
