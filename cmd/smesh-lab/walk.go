package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/sandbox"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/cmd/smesh-lab/internal/walk"
)

type walkFlags struct{ report, web, logs string }

func (f *walkFlags) bind(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.report, "report", "", "write the HTML report to `FILE` (default out/NAME.html)")
	cmd.Flags().StringVar(&f.web, "web", "", "serve the first gateway's live page at `ADDR`, such as 127.0.0.1:9797")
	cmd.Flags().StringVar(&f.logs, "logs", "", "write the daemons' logs to `FILE` (default: beside the report, on failure only)")
}

func demoCommand() *cobra.Command {
	var flags walkFlags
	var printOnly, exit bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Walk a client across two islands and back, with a call and a download",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			demo := walk.Demo
			if exit {
				demo = walk.ExitDemo
			}
			if printOnly {
				_, err := os.Stdout.Write(demo)
				return err
			}
			return flags.run(cmd.Context(), "demo", func() (scenario.Scenario, error) { return scenario.Parse(demo) })
		},
	}
	flags.bind(cmd)
	cmd.Flags().BoolVar(&exit, "exit", false, "cut a line in the middle of the call instead, under an exit")
	cmd.Flags().BoolVar(&printOnly, "print", false, "print the demo's scenario, as a start for your own")
	return cmd
}

func runCommand() *cobra.Command {
	var flags walkFlags
	cmd := &cobra.Command{
		Use:   "run SCENARIO.yaml",
		Short: "Walk the clients of a scenario, with a call and a download each",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := strings.TrimSuffix(filepath.Base(args[0]), filepath.Ext(args[0]))
			return flags.run(cmd.Context(), name, func() (scenario.Scenario, error) { return scenario.Load(args[0]) })
		},
	}
	flags.bind(cmd)
	return cmd
}

// run loads the scenario only inside the sandbox, because a pipe can be read but once.
func (f walkFlags) run(ctx context.Context, name string, load func() (scenario.Scenario, error)) error {
	if err := sandbox.Enter(); err != nil {
		return err
	}
	s, err := load()
	if err != nil {
		return err
	}
	if err := walk.Runnable(s); err != nil {
		return err
	}
	if f.report == "" {
		f.report = filepath.Join("out", name+".html")
	}
	if err := os.MkdirAll(filepath.Dir(f.report), 0o755); err != nil {
		return fmt.Errorf("no place for the report; choose one with --report: %w", err)
	}
	l, err := lab.Build(ctx, s)
	if err != nil {
		return err
	}
	err = f.walk(l)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	} else if err != nil && f.logs == "" {
		f.logs = strings.TrimSuffix(f.report, filepath.Ext(f.report)) + ".log"
	}
	if f.logs != "" {
		fmt.Println("Logs:", f.logs)
		err = errors.Join(err, os.WriteFile(f.logs, []byte(l.Logs(1<<20)), 0o644))
	}
	if fault := l.Close(); err == nil {
		err = fault
	}
	return err
}

func (f walkFlags) walk(l *lab.Lab) error {
	if err := f.serveWeb(l); err != nil {
		return err
	}
	fmt.Printf("Starting %d nodes, %d of them gateways, in %s mode.\n", len(l.Nodes), len(l.Gateways()), l.Scenario.Mode)
	began := time.Now()
	if err := l.Start(); err != nil {
		return err
	}
	fmt.Printf("The mesh has formed and every client has its address, after %.1f s.\n\n", time.Since(began).Seconds())

	result, err := walk.Run(l, os.Stdout)
	if err != nil {
		return err
	}
	report := result.Report()
	if err := errors.Join(report.WriteText(os.Stdout), report.Save(f.report)); err != nil {
		return err
	}
	fmt.Println("\nReport:", f.report)
	if !report.Passed() {
		return errors.New("the walk failed")
	}
	return nil
}

func (f walkFlags) serveWeb(l *lab.Lab) error {
	if f.web == "" {
		return nil
	}
	address, err := netip.ParseAddrPort(f.web)
	if err != nil || !address.Addr().IsLoopback() {
		return fmt.Errorf("--web is %q; expected a loopback address and a port, like 127.0.0.1:9797", f.web)
	}
	listener, err := net.Listen("tcp", address.String())
	if err != nil {
		return fmt.Errorf("--web: %w; choose another port", err)
	}
	gateway := l.Gateways()[0]
	gateway.RelayWeb(listener)
	fmt.Printf("The live page of %s: http://%s/\n", gateway.Name, listener.Addr())
	return nil
}
