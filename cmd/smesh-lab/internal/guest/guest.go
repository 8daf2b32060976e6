// Package guest runs a program under Debian's kernel in QEMU, for what the
// host's kernel may lack: emulated radios, WireGuard, netem, batman-adv, and
// the other byte order.
//
// A guest has no network device and no disk, and sees only the files it is
// given. Its clock counts instructions, a thousand million to the second, and
// leaps over idle time. So it is the same machine however slow or busy the
// host is, and programs in it can keep their usual timeouts.
package guest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
)

// Job is one run of a guest.
type Job struct {
	// Command runs as root, in /tmp. Its program is copied in, like Programs.
	Command []string
	// Env adds NAME=value pairs to an environment of PATH and HOME.
	Env []string
	// Programs are paths, or names on the host's PATH. Each appears in Bin,
	// with the libraries it needs. Busybox supplies the common tools.
	Programs []string
	// Files are paths of the host, which the guest has too.
	Files []string
	// Packages are the Debian packages to install on the host if it lacks them.
	Packages []string
	// BigEndian runs it on a machine of BigEndianArch, for which its programs must
	// be built. That has Busybox, nft and ethtool, and takes no Packages.
	BigEndian bool
	// Output receives the command's standard output and error as they come.
	Output io.Writer
}

// Bin is the guest's directory of Programs.
const Bin = "/usr/bin"

// quickly turns off what costs an emulator most. With random addresses, QEMU
// would translate each library anew for each process.
const quickly = "mitigations=off norandmaps cryptomgr.notests init_on_alloc=0"

// Run boots a guest, runs the job, and returns the command's exit status. It
// must be called within the source tree, whose .cache keeps the kernel.
func Run(ctx context.Context, job Job) (status int, err error) {
	var m machine
	switch {
	case job.BigEndian:
		m, err = bigEndianMachine(ctx)
	case runtime.GOARCH == "amd64":
		m, err = hostMachine(ctx, job.Packages)
	default:
		err = errors.New("a guest runs the host's programs on an amd64 kernel, so it needs an amd64 host")
	}
	if err != nil {
		return 0, err
	}
	dir, err := os.MkdirTemp("", "smesh-guest-")
	if err != nil {
		return 0, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := writeImage(ctx, dir, m, job); err != nil {
		return 0, fmt.Errorf("build the guest's files: %w", err)
	}

	qemu := exec.CommandContext(ctx, m.qemu, append(m.options,
		"-nodefaults", "-nic", "none", "-display", "none", "-no-reboot", "-m", "2G",
		"-accel", "tcg", "-icount", "shift=0,sleep=off", "-rtc", "clock=vm",
		"-kernel", m.kernel.image, "-initrd", imageName,
		"-append", m.ports+" loglevel=4 panic=-1 "+quickly)...)
	var complaints strings.Builder
	qemu.Dir, qemu.Stdout, qemu.Stderr = dir, job.Output, &complaints
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread that started the child
	defer runtime.UnlockOSThread()
	runErr := qemu.Run()

	text, _ := os.ReadFile(filepath.Join(dir, "status"))
	if status, err = strconv.Atoi(strings.TrimSpace(string(text))); err != nil {
		console, _ := os.ReadFile(filepath.Join(dir, "console"))
		cause := errors.Join(errors.New("the guest stopped before its command ended"), ctx.Err(), runErr)
		return 0, fmt.Errorf("%w\n%s%s", cause, &complaints, console[max(0, len(console)-4096):])
	}
	return status, nil
}

// output runs a tool of the host in dir, and returns what it printed.
func output(ctx context.Context, dir, tool string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, tool, args...)
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "LC_ALL=C")
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", tool, strings.Join(args, " "), err, strings.TrimSpace(stderr.String()))
	}
	return strings.TrimSpace(string(out)), nil
}

// findProgram also looks where Debian keeps the tools that are not on a user's PATH.
func findProgram(name string) (string, error) {
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", fmt.Errorf("the guest needs %s, which this machine lacks: install or build it", name)
}
