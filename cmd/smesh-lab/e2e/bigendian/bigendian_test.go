//go:build bigendian

package bigendian

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/guest"
)

// chosen are the tests that touch the most of the kernel in the least time, by package.
// Each costs the emulator about half a minute.
var chosen = map[string][]string{
	"smesh/cmd/smesh-lab/e2e/fast":    {"TestConnectionsRoamWithAFullFlowCache"},
	"smesh/cmd/smesh-lab/e2e/gateway": {"TestEveryProtocolKeepsItsGateway", "TestDNSAndPingAtTheServiceAddress"},
}

func TestUnderABigEndianKernel(t *testing.T) {
	bin := t.TempDir()
	build := func(args ...string) {
		cmd := exec.CommandContext(t.Context(), "go", args...)
		cmd.Env = append(os.Environ(), "GOARCH="+guest.BigEndianArch, "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
	build("build", "-ldflags=-s", "-o", bin, "smesh/cmd/smesh-agent", "smesh/cmd/smesh-gateway")
	script := "#!/bin/sh -e\n"
	for pkg, tests := range chosen {
		build("test", "-c", "-vet=off", "-ldflags=-s", "-o", bin, pkg)
		script += fmt.Sprintf("%s.test -test.v -test.failfast -test.timeout 3m -test.run '^(%s)$'\n", path.Base(pkg), strings.Join(tests, "|"))
	}
	all := filepath.Join(bin, "all")
	if err := os.WriteFile(all, []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	programs, _ := filepath.Glob(filepath.Join(bin, "*"))

	var out strings.Builder
	status, err := guest.Run(t.Context(), guest.Job{
		BigEndian: true, Command: []string{all}, Programs: programs,
		Env: []string{"SMESH_BIN=" + guest.Bin}, Output: io.MultiWriter(&out, t.Output()),
	})
	if err != nil || status != 0 {
		t.Errorf("status %d, %v", status, err)
	}
	for _, tests := range chosen {
		for _, test := range tests {
			if !strings.Contains(out.String(), "--- PASS: "+test+" ") {
				t.Errorf("%s did not pass", test)
			}
		}
	}
}
