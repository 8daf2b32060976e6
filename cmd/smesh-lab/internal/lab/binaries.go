package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
)

const (
	agentProgram   = "smesh-agent"
	gatewayProgram = "smesh-gateway"
)

// BinDir returns the directory of the daemons: the one that SMESH_BIN names,
// else the running program's own if they are there, else one into which they are
// built from the source tree, once.
var BinDir = sync.OnceValues(func() (string, error) {
	if dir := os.Getenv("SMESH_BIN"); dir != "" {
		if err := hasDaemons(dir); err != nil {
			return "", fmt.Errorf("SMESH_BIN must name the directory of both daemons: %w", err)
		}
		return filepath.Abs(dir)
	}
	if self, err := os.Executable(); err == nil && hasDaemons(filepath.Dir(self)) == nil {
		return filepath.Dir(self), nil
	}
	dir, err := os.MkdirTemp("", "bin")
	if err != nil {
		return "", err
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-o", dir+"/", "smesh/cmd/"+agentProgram, "smesh/cmd/"+gatewayProgram)
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("the daemons cannot be built here; set SMESH_BIN to their directory: %w\n%s", err, out)
	}
	return dir, nil
})

func hasDaemons(dir string) error {
	for _, program := range []string{agentProgram, gatewayProgram} {
		if _, err := os.Stat(filepath.Join(dir, program)); err != nil {
			return err
		}
	}
	return nil
}
