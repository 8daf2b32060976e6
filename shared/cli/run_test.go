package cli

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"smesh/shared/node"
	"smesh/shared/node/control"
	"smesh/shared/node/health"
	"smesh/shared/trust/membership"
)

// runs starts a stand-in for the node, which logs the name that it runs with,
// and ends with whatever is sent on the channel.
func (n *site) runs() (*process, chan<- error) {
	end := make(chan error)
	n.program.run = func(ctx context.Context, d node.Options, attach func(*node.Node)) error {
		if d.Settings.Name == "doomed" {
			return errors.New("no such interface")
		}
		running := &node.Node{Control: &control.Server{}, Board: health.New(d.Log)}
		attach(running)
		control.Handle(running.Control, control.CommandStatus, func(control.None) (control.Status, error) {
			_, warnings := running.Read()
			return control.Status{Ready: true, Warnings: warnings}, nil
		})
		listener, err := control.Listen(d.Settings.RunDir)
		if err != nil {
			return err
		}
		defer listener.Close()
		go running.Control.Serve(listener)
		d.Ready()
		d.Alive()
		d.Log.Info("up", "name", d.Settings.Name)
		select {
		case <-ctx.Done():
			d.Log.Info("down", "name", d.Settings.Name)
			return nil
		case err := <-end:
			return err
		}
	}
	p := n.start("run")
	n.await(&p.err, "msg=up name=first")
	return p, end
}

func (n *site) reloadWith(settings string) {
	n.set(settings)
	if err := syscall.Kill(os.Getpid(), syscall.SIGHUP); err != nil {
		n.Fatal(err)
	}
}

func TestReloadTakesOnlyGoodSettings(t *testing.T) {
	n := newSite(t)
	p, _ := n.runs()
	n.reloadWith("namex: second")
	n.await(&p.err, "line 4: namex: no such setting")
	n.write("mesh.key", "AAAA")
	n.reloadWith("name: second")
	n.await(&p.err, "not a mesh key")
	if strings.Contains(p.err.String(), "msg=down") {
		t.Fatalf("a bad file stopped the node:\n%s", &p.err)
	}
	n.write("mesh.key", newKey())
	n.reloadWith("name: second")
	n.await(&p.err, "msg=up name=second")
	if p.cancel(); p.wait() != 0 {
		t.Errorf("an orderly stop failed:\n%s", &p.err)
	}
}

func TestSettingsThatDoNotStartAreTakenBack(t *testing.T) {
	n := newSite(t)
	p, _ := n.runs()
	n.reloadWith("name: doomed")
	n.await(&p.err, "going back to the old ones")
	n.reloadWith("name: second")
	n.await(&p.err, "msg=up name=second")
	if got := strings.Count(p.err.String(), "msg=up name=first"); got != 2 {
		t.Errorf("the old settings ran %d times:\n%s", got, &p.err)
	}
}

func TestRestartLoadsAfreshAndFailureEnds(t *testing.T) {
	n := newSite(t)
	p, end := n.runs()
	n.set("name: second")
	end <- node.ErrRestart
	n.await(&p.err, "msg=up name=second")
	end <- errors.New("out of luck")
	if p.wait() != 1 {
		t.Error("a failure went unreported")
	}
	n.contains(p.err.String(), "smesh-gateway: out of luck")
	n.set("name: doomed")
	n.want(1, "run")
	n.set("name: [")
	n.want(exitBadSettings, "run")
}

func TestSystemdIsKeptInformed(t *testing.T) {
	n := newSite(t)
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: n.path("notify")})
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", n.path("notify"))
	var told transcript
	go func() { _, _ = io.Copy(&told, systemd) }()
	p, _ := n.runs()
	n.await(&told, "READY=1")
	n.want(0, "reload")
	p.cancel()
	n.await(&told, "STOPPING=1")
	n.contains(told.String(), "WATCHDOG=1")
	n.contains(strings.ReplaceAll(told.String(), "WATCHDOG=1", ""), "READY=1RELOADING=1READY=1STOPPING=1")
}

func TestClashingMeshWideSettingsDoNotStrandANode(t *testing.T) {
	n := newSite(t)
	n.set("name: first\nhandoff.active_interval: 1s")
	n.program.stored = func(string) (membership.Membership, error) {
		return membership.Membership{Settings: []byte("handoff.idle_interval: 500ms")}, nil
	}
	p, _ := n.runs()
	n.contains(p.err.String(), "starting without the mesh-wide settings", "handoff.active_interval")
}

func TestReloadCommandTellsTheOutcome(t *testing.T) {
	n := newSite(t)
	n.set("name: first\naccess.interface: absent0")
	p, _ := n.runs()
	for _, step := range []struct {
		settings, complaint string
		refused             bool
	}{
		{"name: second", "", false},
		{"namex: third", "namex: no such setting", true},
		{"name: doomed", "no such interface", true},
		{"name: third\nmesh.interfaces: [absent1]", `there is no interface "absent1"`, false},
		{"name: fourth", "", false},
	} {
		n.set(step.settings)
		_, said := n.want(min(len(step.complaint), 1), "reload")
		n.contains(said, step.complaint)
		if status, _ := n.want(0, "status", "--json"); strings.Contains(status, "old settings stay in force") != step.refused {
			t.Errorf("after %q: %s", step.settings, status)
		}
	}
	n.write("node.yaml", "run_dir: .\nuplink.interface: absent2\nname: fifth")
	_, said := n.want(1, "reload")
	n.contains(said, "old settings stay in force", `uplink.interface: there is no interface "absent2"`)
	if p.cancel(); p.wait() != 0 || strings.Contains(p.err.String(), "name=fifth") {
		t.Errorf("it gave up its uplink:\n%s", &p.err)
	}
}

func TestWaitTellsHowTheStartEnded(t *testing.T) {
	n := newSite(t)
	_, said := n.want(1, "wait", "--timeout=0")
	n.contains(said, "not running")
	n.set("name: [")
	n.want(exitBadSettings, "run")
	_, said = n.want(1, "wait", "--timeout=0")
	n.contains(said, "did not start", "node.yaml")

	n.set("name: first")
	waiting := n.start("wait")
	if n.runs(); waiting.wait() != 0 {
		t.Errorf("an earlier failure was taken for this run's: %s", &waiting.err)
	}
}
