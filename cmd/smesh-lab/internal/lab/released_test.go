package lab_test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
)

func TestTheReleasedCommitBuilds(t *testing.T) {
	dir, err := lab.ReleasedBinDir()
	labtest.Must(t, err)
	out, err := exec.Command(filepath.Join(dir, "smesh-agent"), "--version").CombinedOutput()
	if err != nil || !strings.Contains(string(out), lab.Released[:7]) {
		t.Errorf("its agent says %q (%v)", out, err)
	}
}
