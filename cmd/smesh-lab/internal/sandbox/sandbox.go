// Package sandbox makes sure that a program leaves nothing behind, however it
// ends. The program runs again as the first process of a PID namespace, so the
// kernel kills its children with it, and keeps its temporary files on a tmpfs
// that only it has mounted.
package sandbox

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	marker    = "SMESH_LAB_SANDBOX"
	furnished = "SMESH_LAB_TMPFS"
	// scratch is a mount point that every Linux has and nothing of ours needs.
	scratch = "/dev/shm"
)

// Inside reports whether this process is the one that Enter started.
func Inside() bool { return os.Getpid() == 1 && os.Getenv(marker) != "" }

// Enter returns nil only inside the sandbox. Outside, it runs the program again
// with the same arguments and exits with its status, so call it first of all.
func Enter() error {
	if Inside() {
		return furnish()
	}
	status, err := runAgain()
	if err == nil {
		os.Exit(status)
	}
	return err
}

func runAgain() (status int, err error) {
	// The parent-death signal follows the thread that forked, not the process.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	cmd := exec.Command("/proc/self/exe")
	cmd.Args = os.Args
	cmd.Env = append(os.Environ(), marker+"=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWNS, Pdeathsig: unix.SIGKILL}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}

	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT)
	if err := cmd.Start(); err != nil {
		return 0, refused("create namespaces", err)
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // it may have ended already
		}
	}()

	var exit *exec.ExitError
	if err := cmd.Wait(); !errors.As(err, &exit) {
		return 0, err
	}
	return max(exit.ExitCode(), 1), nil
}

func furnish() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return refused("make the mounts private", err)
	}
	if err := unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
		return refused("mount /proc", err)
	}
	if os.Getenv(furnished) != "" {
		return nil // a sandbox in a sandbox must see the files of the outer one
	}
	if err := unix.Mount("smesh-lab", scratch, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, ""); err != nil {
		return refused("mount a tmpfs", err)
	}
	// Debian leaves the network tools out of an ordinary user's PATH.
	return errors.Join(os.Setenv(furnished, "1"), os.Setenv("TMPDIR", scratch), os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin"))
}

func refused(action string, err error) error {
	return fmt.Errorf("cannot %s: %w; the lab needs root (try sudo, or --privileged in a container) or unprivileged user namespaces", action, err)
}
