package web

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

const patience = 30 * time.Second

// browser drives one tab of headless Chromium over its DevTools pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	pipe     *os.File
	answers  *bufio.Reader
	session  string
	id       int
}

type params map[string]any

func startBrowser(t *testing.T) *browser {
	t.Helper()
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--hide-scrollbars", "--remote-debugging-pipe",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" + t.TempDir(),
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium will not start as root with it
	}
	theirCommands, commands, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer theirCommands.Close()
	answers, theirAnswers, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer theirAnswers.Close()
	cmd := exec.Command("chromium", args...)
	cmd.ExtraFiles = []*os.File{theirCommands, theirAnswers}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v: install Debian's chromium package", err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
		_, _ = commands.Close(), answers.Close()
	})
	b := &browser{t: t, commands: commands, pipe: answers, answers: bufio.NewReader(answers)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	b.call("Runtime.enable", nil, nil)
	b.call("Log.enable", nil, nil)
	return b
}

// call sends one command. Any exception or breach of policy that the page
// reports meanwhile fails the test.
func (b *browser) call(method string, args params, result any) {
	b.t.Helper()
	b.id++
	command, _ := json.Marshal(struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  params `json:"params,omitempty"`
	}{b.id, b.session, method, args})
	if _, err := b.commands.Write(append(command, 0)); err != nil {
		b.t.Fatal(err)
	}
	_ = b.pipe.SetReadDeadline(time.Now().Add(patience))
	for {
		raw, err := b.answers.ReadBytes(0)
		if err != nil {
			b.t.Fatalf("%s: %v", method, err)
		}
		var answer struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
			Params        struct {
				Entry struct{ Source, Level string }
			}
		}
		if err := json.Unmarshal(raw[:len(raw)-1], &answer); err != nil || answer.Error != nil {
			b.t.Fatalf("%s: %v %s", method, err, answer.Error)
		}
		if entry := answer.Params.Entry; answer.Method == "Runtime.exceptionThrown" || entry.Level == "error" && entry.Source != "network" {
			b.t.Fatalf("the page reported: %s", raw)
		}
		if answer.ID != b.id {
			continue
		}
		if result != nil {
			if err := json.Unmarshal(answer.Result, result); err != nil {
				b.t.Fatal(err)
			}
		}
		return
	}
}

func (b *browser) open(url string, width, height int, scheme string) {
	b.t.Helper()
	b.call("Page.navigate", params{"url": "about:blank"}, nil)
	b.await("location.href", "about:blank")
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}, nil)
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	b.call("Page.navigate", params{"url": url}, nil)
	b.await(`all("#live")[0]?.textContent`, "Live")
}

// eval returns an expression's value as text. In it, all(selector) lists elements.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	var reply struct {
		Result struct{ Value, Description string }
	}
	script := fmt.Sprintf("((all) => String(%s))((s) => [...document.querySelectorAll(s)])", expression)
	b.call("Runtime.evaluate", params{"expression": script}, &reply)
	return reply.Result.Value + reply.Result.Description
}

func (b *browser) await(expression, want string) {
	b.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if got := b.eval(expression); got == want {
			return
		} else if time.Now().After(deadline) {
			b.t.Fatalf("%s is %q, want %q", expression, got, want)
		}
	}
}

// click presses the mouse in the middle of an element, on whatever is on top there.
func (b *browser) click(selector string) {
	b.t.Helper()
	var x, y float64
	middle := b.eval(fmt.Sprintf(`all(%q).slice(0, 1).map((e) => {
		e.scrollIntoView({block: "nearest"});
		const box = e.getBoundingClientRect();
		return (box.x + box.width / 2) + " " + (box.y + box.height / 2);
	})`, selector))
	if _, err := fmt.Sscan(middle, &x, &y); err != nil {
		b.t.Fatalf("no %s to click: %s", selector, middle)
	}
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		b.call("Input.dispatchMouseEvent", params{"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1}, nil)
	}
}

// screenshot saves the whole page, where `go test -artifacts` keeps it.
func (b *browser) screenshot(name string) {
	b.t.Helper()
	var shot struct{ Data []byte }
	b.call("Page.captureScreenshot", params{"captureBeyondViewport": true}, &shot)
	if err := os.WriteFile(filepath.Join(b.t.ArtifactDir(), name+".png"), shot.Data, 0o600); err != nil {
		b.t.Fatal(err)
	}
}
