package main

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/labtest"
)

const asProgram = "SMESH_LAB_TEST_AS_PROGRAM"

// These tests stay outside the sandbox, to see what a user would.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func program(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
	cmd.Env = append(os.Environ(), asProgram+"=1")
	return cmd
}

func scenarioFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "scenario.yaml")
	labtest.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

const standing = `
nodes: [{name: gw, uplink: {}}, {name: r, at: [100, 0]}]
links: [{between: [gw, r]}]
clients: [{name: phone, walk: [{rest: %s}]}]
expect: {router_handoffs: 1}
`

func TestDemo(t *testing.T) {
	t.Parallel()
	report := filepath.Join(t.TempDir(), "demo.html")
	out, err := program(t, "demo", "--report", report).CombinedOutput()
	t.Logf("\n%s", out)
	if err != nil {
		logs, _ := os.ReadFile(strings.TrimSuffix(report, "html") + "log")
		t.Fatalf("%v\n%s", err, logs)
	}
	if routers, gateways := strings.Count(string(out), ": router handoff"), strings.Count(string(out), ": gateway handoff"); routers < 5 || gateways < 2 {
		t.Errorf("%d router handoffs and %d gateway handoffs were shown", routers, gateways)
	}
	if !strings.Contains(string(out), "starts a call and a download from 2001:db8:") {
		t.Error("no call was in IPv6")
	}
	html, err := os.ReadFile(report)
	labtest.Must(t, err)
	if plots := strings.Count(string(html), "<svg"); plots != 5 {
		t.Errorf("the report has %d plots", plots)
	}
}

func TestUnmetExpectationFailsTheRun(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	out, err := program(t, "run", scenarioFile(t, fmt.Sprintf(standing, "1s")), "--report", filepath.Join(dir, "r.html")).CombinedOutput()
	if err == nil || strings.Count(string(out), "FAILED") != 1 || !strings.Contains(string(out), "FAILED  Router handoffs") {
		t.Errorf("want a failure for the missing handoff alone, got %v:\n%s", err, out)
	}
	if files, _ := os.ReadDir(dir); len(files) != 2 {
		t.Errorf("want the report and the logs, got %v", files)
	}
}

func TestBadScenarioIsNamed(t *testing.T) {
	t.Parallel()
	path := scenarioFile(t, "nodes:\n  - title: gw\n")
	out, err := program(t, "run", path).CombinedOutput()
	if err == nil || !strings.Contains(string(out), path+`: line 2: unknown key "title"`) {
		t.Errorf("got %v: %s", err, out)
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT} {
		t.Run(signal.String(), func(t *testing.T) {
			dir := t.TempDir()
			interfaces := interfaceNames(t)
			cmd := program(t, "run", scenarioFile(t, fmt.Sprintf(standing, "10m")), "--report", filepath.Join(dir, "r.html"))
			cmd.Env = append(cmd.Env, "TMPDIR="+dir)
			startUntil(t, cmd, "starts a call")

			// Two daemons, udhcpc, and the program inside and outside the sandbox.
			processes := family(fmt.Sprint(cmd.Process.Pid))
			if len(processes) < 5 {
				t.Fatalf("found only the processes %v", processes)
			}
			files := settingsFiles(processes)
			if len(files) != 2 {
				t.Fatalf("found the settings files %v", files)
			}
			labtest.Must(t, cmd.Process.Signal(signal))
			if cmd.Wait() == nil {
				t.Error("the run was cut short, yet reported success")
			}

			// A namespace without a name ends with the last process that holds it.
			for deadline := time.Now().Add(labtest.Patience); slices.ContainsFunc(processes, alive); time.Sleep(20 * time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatalf("some of the processes %v live on", processes)
				}
			}
			for _, file := range files {
				if _, err := os.Stat(file); !errors.Is(err, fs.ErrNotExist) {
					t.Errorf("%s is left", file)
				}
			}
			if left, _ := os.ReadDir(dir); len(left) > 0 {
				t.Errorf("files are left: %v", left)
			}
			if now := interfaceNames(t); !slices.Equal(now, interfaces) {
				t.Errorf("the machine's interfaces went from %v to %v", interfaces, now)
			}
		})
	}
}

func startUntil(t *testing.T, cmd *exec.Cmd, text string) {
	t.Helper()
	out, err := cmd.StdoutPipe()
	labtest.Must(t, err)
	cmd.Stderr = cmd.Stdout
	labtest.Must(t, cmd.Start())
	var printed []string
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if printed = append(printed, lines.Text()); strings.Contains(lines.Text(), text) {
			return
		}
	}
	t.Fatalf("the program ended (%v) with:\n%s", cmd.Wait(), strings.Join(printed, "\n"))
}

// status returns a process's state and its parent, or nothing once it is gone.
func status(pid string) (state, parent string) {
	stat, _ := os.ReadFile("/proc/" + pid + "/stat")
	if fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:])); len(fields) > 1 {
		return fields[0], fields[1]
	}
	return "", ""
}

func alive(pid string) bool {
	state, _ := status(pid)
	return state != "" && state != "Z"
}

// family returns a process and all its descendants.
func family(pid string) []string {
	all := []string{pid}
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		if _, parent := status(filepath.Base(process)); parent == pid {
			all = append(all, family(filepath.Base(process))...)
		}
	}
	return all
}

func settingsFiles(processes []string) (files []string) {
	for _, pid := range processes {
		commandLine, _ := os.ReadFile("/proc/" + pid + "/cmdline")
		if _, file, found := strings.Cut(string(commandLine), "--config\x00"); found {
			files = append(files, strings.TrimSuffix(file, "\x00"))
		}
	}
	return files
}

func interfaceNames(t *testing.T) (names []string) {
	t.Helper()
	interfaces, err := net.Interfaces()
	labtest.Must(t, err)
	for _, i := range interfaces {
		names = append(names, i.Name)
	}
	return names
}
