//go:build wifi

package wifi

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"

	"smesh/cmd/smesh-lab/internal/guest"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
)

const inGuest = "SMESH_IN_GUEST"

func TestMain(m *testing.M) {
	if os.Getenv(inGuest) != "" {
		labtest.Main(m)
	}
	status, err := runInGuest()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func runInGuest() (status int, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	bin, err := lab.BinDir()
	if err != nil {
		return 0, err
	}
	if os.Getenv("SMESH_BIN") == "" && bin != filepath.Dir(self) {
		defer func() { _ = os.RemoveAll(bin) }() // built for this run
	}
	flag.Parse()
	command := []string{self}
	for _, name := range []string{"test.v", "test.run", "test.skip", "test.list", "test.count", "test.failfast", "test.timeout"} {
		command = append(command, fmt.Sprintf("-%s=%s", name, flag.Lookup(name).Value))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return guest.Run(ctx, guest.Job{
		Command: command,
		Env:     []string{inGuest + "=1", "SMESH_BIN=" + guest.Bin},
		Programs: []string{
			filepath.Join(bin, "smesh-agent"), filepath.Join(bin, "smesh-gateway"),
			"ip", "tc", "nft", "ethtool", "iw", "hostapd", "wpa_supplicant", "wpa_cli", "../../../../packaging/deb/hostapd-radio",
		},
		Files:    []string{"/lib/firmware/regulatory.db", "/lib/firmware/regulatory.db.p7s"},
		Packages: []string{"iproute2", "nftables", "ethtool", "iw", "hostapd", "wpasupplicant", "wireless-regdb"},
		Output:   os.Stdout,
	})
}
