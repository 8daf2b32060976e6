package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

// Released is the commit with which every later one must stay compatible.
const Released = "20d447245267513fae19d176f7af318b9ba7b665"

// ReleasedBinDir returns the directory of the released daemons. They are built
// from the repository's history, once, into its .cache.
var ReleasedBinDir = sync.OnceValues(func() (string, error) {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the source tree: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(module)))
	dir := filepath.Join(root, ".cache", "released-"+Released[:7])
	if hasDaemons(dir) == nil {
		return dir, nil
	}
	source, err := os.MkdirTemp("", "released")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	// Other tests may be building too, so the directory appears only when it is whole.
	built := dir + "." + filepath.Base(source)
	defer os.RemoveAll(built)
	archive := filepath.Join(source, "source.tar")
	for _, args := range [][]string{
		{"git", "-c", "safe.directory=" + root, "-C", root, "archive", "-o", archive, Released},
		{"tar", "-xf", archive},
		{"go", "build", "-trimpath", "-buildvcs=false", "-ldflags", "-X smesh/shared/cli.Version=" + Released[:7],
			"-o", built + "/", "./cmd/" + agentProgram, "./cmd/" + gatewayProgram},
	} {
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Dir, cmd.Env = source, append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("build the released commit, which needs a clone with its history (`git fetch --unshallow`): %s: %w\n%s", args[0], err, out)
		}
	}
	if err := os.Rename(built, dir); err != nil && hasDaemons(dir) != nil {
		return "", err
	}
	return dir, nil
})

// RunReleased makes the node's further commands those of the released version, or of this one again.
func (n *Node) RunReleased(released bool) {
	var dir string
	if released {
		var err error
		dir, err = ReleasedBinDir()
		n.lab.Check(err)
	}
	n.bin.Store(&dir)
}
