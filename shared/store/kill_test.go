package store

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

const victimVariable = "STORE_TEST_VICTIM"

var (
	before = state{1, strings.Repeat("a", 1<<16)}
	after  = state{2, strings.Repeat("b", 1<<16)}
)

// The victim saves on its main thread, which is the one that is traced. It stops
// itself first, so that the count of system calls begins at the save.
func init() {
	if path := os.Getenv(victimVariable); path != "" {
		_ = syscall.Tgkill(os.Getpid(), syscall.Gettid(), syscall.SIGUSR1)
		if err := Save(path, after); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
}

// killAt kills a process that is saving, at its nth entry to or return from a
// system call. It reports false if the process had finished before.
func killAt(t *testing.T, path string, n int) bool {
	t.Helper()
	runtime.LockOSThread() // ptrace serves one thread
	defer runtime.UnlockOSThread()
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), victimVariable+"="+path), &syscall.SysProcAttr{Ptrace: true}
	must(t, cmd.Start())
	defer func() { _ = cmd.Process.Release() }()
	pid := cmd.Process.Pid
	for saving := false; ; {
		var status syscall.WaitStatus
		_, err := syscall.Wait4(pid, &status, 0, nil)
		must(t, err)
		if !status.Stopped() {
			if status.ExitStatus() > 0 {
				t.Fatal("the save failed")
			}
			return status.Signaled()
		}
		if saving && status.StopSignal() == syscall.SIGTRAP {
			n--
		}
		switch saving = saving || status.StopSignal() == syscall.SIGUSR1; {
		case !saving:
			must(t, syscall.PtraceCont(pid, 0))
		case n > 0:
			must(t, syscall.PtraceSyscall(pid, 0))
		default:
			must(t, syscall.Kill(pid, syscall.SIGKILL))
		}
	}
}

func TestKillAtEverySystemCallLeavesTheOldStateOrTheNew(t *testing.T) {
	path, old := saved(t, before)
	outcomes := map[int]int{}
	for n, killed := 0, true; killed; n++ {
		must(t, os.WriteFile(path, old, 0o600)) // what else the last kill left stays
		killed = killAt(t, path, n)
		got, err := Load[state](path)
		if err != nil || got != after && (got != before || !killed) {
			t.Fatalf("killed at stop %d: serial %d, %v", n, got.Serial, err)
		}
		outcomes[got.Serial]++
	}
	t.Logf("%d kills left the old state, and %d the new", outcomes[before.Serial], outcomes[after.Serial]-1)
	if outcomes[before.Serial] < 2 || outcomes[after.Serial] < 2 {
		t.Error("the kills did not fall on both sides of the change")
	}
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) != 1 {
		t.Errorf("the directory holds %v", left)
	}
}
