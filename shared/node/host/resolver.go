package host

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"smesh/shared/config"
	"smesh/shared/node/control"
)

const resolverTime = 10 * time.Second

// Resolver is the package's script that points the machine at name servers. The
// zero value does nothing.
type Resolver struct{ script string }

// FindResolver gives the script only to the machine's own daemon. One with another
// run directory may share /etc with a machine whose network it does not share.
func FindResolver(role config.Role, runDir string) Resolver {
	script := "/usr/libexec/smesh/resolver-" + string(role)
	if _, err := os.Stat(script); err != nil || strings.TrimPrefix(filepath.Clean(runDir), "/var") != config.Defaults().RunDir {
		return Resolver{}
	}
	return Resolver{script}
}

// Use has the machine ask these servers first. With none, it undoes that.
func (r Resolver) Use(servers ...netip.Addr) error {
	if r.script == "" {
		return nil
	}
	// A daemon that stops waits for it, so that no file is left half written.
	ctx, cancel := context.WithTimeout(context.Background(), resolverTime)
	defer cancel()
	cmd := exec.CommandContext(ctx, r.script)
	for _, a := range servers {
		cmd.Args = append(cmd.Args, a.String())
	}
	cmd.WaitDelay = time.Second
	if said, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s could not set this machine's name servers: %w: %s", r.script, err, control.Plain(strings.TrimSpace(string(said))))
	}
	return nil
}
