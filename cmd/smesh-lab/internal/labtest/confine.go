package labtest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
)

// WithoutBPF is the capabilities of the packaged daemons, less that one.
const WithoutBPF = "+net_admin,+net_raw,+net_bind_service,+dac_read_search"

// Confine has the daemons that start from now on run with only these capabilities.
func Confine(t testing.TB, l *lab.Lab, capabilities string) {
	t.Helper()
	bin, err := lab.BinDir()
	Must(t, err)
	l.Bin = t.TempDir()
	for _, program := range []string{"smesh-agent", "smesh-gateway"} {
		script := fmt.Sprintf("#!/bin/sh\nexec setpriv --bounding-set -all,%s '%s' \"$@\"\n", capabilities, filepath.Join(bin, program))
		Must(t, os.WriteFile(filepath.Join(l.Bin, program), []byte(script), 0o755))
	}
}
