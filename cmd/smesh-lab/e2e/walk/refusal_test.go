package walk_test

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestDaemonThatCannotStartSaysWhyAndChangesNothing(t *testing.T) {
	t.Parallel()
	withoutCapabilities := []string{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}
	for _, test := range []struct {
		name, node string
		settings   scenario.Settings
		key        string
		wrapper    []string
		// The message must name the cause and, by one of its words, the remedy.
		cause, remedy string
	}{
		{name: "misspelt setting", node: "a", settings: scenario.Settings{"access.mod": "steered"}, cause: "access.mod", remedy: "access.mode"},
		{name: "agent with no key", node: "a", settings: scenario.Settings{"mesh.key_file": "/nonexistent/mesh.key"}, cause: "/nonexistent/mesh.key", remedy: "keygen"},
		{name: "gateway with no key", node: "gw-a", settings: scenario.Settings{"mesh.key_file": "/nonexistent/mesh.key"}, cause: "/nonexistent/mesh.key", remedy: "keygen"},
		{name: "damaged key", node: "a", key: "c2hvcnQ=\n", cause: "mesh.key", remedy: "keygen"},
		{name: "agent without privileges", node: "a", wrapper: withoutCapabilities, cause: "CAP_NET_ADMIN", remedy: "root"},
		{name: "gateway without privileges", node: "gw-a", wrapper: withoutCapabilities, cause: "CAP_NET_ADMIN", remedy: "root"},
	} {
		t.Run(test.name, func(t *testing.T) {
			l := labtest.Build(t, twoCells(0))
			n := l.Node(test.node)
			n.Configure(test.settings)
			if test.key != "" {
				labtest.Must(t, os.WriteFile(n.KeyFile(), []byte(test.key), 0o600))
			}
			cmd := n.Command("run")
			if test.wrapper != nil {
				cmd = exec.Command(test.wrapper[0], append(test.wrapper[1:], cmd.Args...)...)
			}
			expectRefusal(t, l, n, cmd, test.cause, test.remedy)
		})
	}
}

func TestGatewayNeedsWireGuardOrTUN(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, twoCells(0))
	n := l.Node("gw-a")
	const hideTUN = `[ ! -d /dev/net ] || mount -t tmpfs none /dev/net && exec "$@"`
	cmd := exec.Command("unshare", append([]string{"--mount", "sh", "-c", hideTUN, "sh"}, n.Command("run").Args...)...)

	if _, err := l.Node("b").Run("ip", "link", "add", "probe", "type", "wireguard"); err != nil {
		expectRefusal(t, l, n, cmd, "wireguard", "module")
		return
	}
	t.Log("this kernel has WireGuard, so the gateway must do without TUN")
	_, err := l.Spawn(n.Namespace, n.Name, cmd)
	labtest.Must(t, err)
	labtest.Must(t, l.AwaitMesh(labtest.Patience, n))
}

func expectRefusal(t *testing.T, l *lab.Lab, n *lab.Node, cmd *exec.Cmd, cause, remedy string) {
	t.Helper()
	before, err := n.Snapshot()
	labtest.Must(t, err)

	daemon, err := l.Spawn(n.Namespace, n.Name, cmd)
	labtest.Must(t, err)
	if err := daemon.Wait(labtest.Patience); err == nil || !cmd.ProcessState.Exited() {
		t.Errorf("want an exit with an error status, got %v", err)
	}
	message := daemon.Log()
	t.Log(strings.TrimSpace(message))
	if !strings.Contains(message, cause) || !strings.Contains(message, remedy) || strings.Contains(message, "goroutine") {
		t.Errorf("want a plain message with %q and %q", cause, remedy)
	}
	after, err := n.Snapshot()
	labtest.Must(t, err)
	if diff := cmp.Diff(before, after); diff != "" {
		t.Errorf("the namespace changed:\n%s", diff)
	}
}
