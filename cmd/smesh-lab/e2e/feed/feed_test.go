//go:build packages

package feed

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// prepare signs a feed of the built packages in $1, and installs the programs of
// $2 in the system $1/root, as an older smesh-agent.
const prepare = `
	cp "$SMESH_DIST"/smesh-agent_*.deb "$1"
	go run smesh/packaging/feed new-key "$1/key"
	go run smesh/packaging/feed write "$1" "$1/key"
	cd "$1"
	mkdir -p old/DEBIAN old/usr/bin root/etc/apt root/var/lib/dpkg root/var/lib/apt root/var/cache/apt root/var/log/apt
	printf 'Package: smesh-agent\nVersion: 0~old\nArchitecture: %s\n' "$(dpkg --print-architecture)" >old/DEBIAN/control
	cp "$2"/smesh-agent old/usr/bin/
	dpkg-deb --build -Znone old
	dpkg --root root --log log --install old.deb
	cp "$2"/smesh-gateway root/usr/bin/
	echo "deb [signed-by=$1/feed/apt/smesh.gpg] http://$3/apt ./" >root/etc/apt/sources.list
	echo "Dir \"$1/root\"; APT::Sandbox::User root; Acquire::http::Proxy DIRECT;
		DPkg::Options { --root=$1/root; --log=$1/log; --force-script-chrootless; };" >apt.conf`

func TestARouterThreeHopsOutUpgradesItselfDuringACall(t *testing.T) {
	dir := t.TempDir()
	older, err := lab.BinDir()
	labtest.Must(t, err)
	if out, err := exec.Command("sh", "-ec", prepare, "sh", dir, older, lab.FarAddr.String()).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	l := labtest.Build(t, scenario.Scenario{
		Nodes: []scenario.Node{
			{Name: "gw", Relay: true, Uplink: &scenario.Uplink{Profile: medium.Fibre}},
			{Name: "first", Relay: true}, {Name: "second", Relay: true}, {Name: "roof"},
		},
		Links:   scenario.ChainOf(medium.WiFi, "gw", "first", "second", "roof"),
		Clients: []scenario.Client{{Name: "phone"}},
	})
	l.Bin = filepath.Join(dir, "root/usr/bin")
	labtest.Must(t, l.Start())
	serve(t, l, filepath.Join(dir, "feed"))
	roof := l.Node("roof")
	call := labtest.Call(t, l.Client("phone"), l.Far, meter.CallOptions{})
	labtest.Must(t, labtest.AwaitCall(l, call))

	apt := func(args ...string) error {
		cmd := exec.Command("apt-get", args...)
		cmd.Env = append(os.Environ(), "APT_CONFIG="+filepath.Join(dir, "apt.conf"), "DEBIAN_FRONTEND=noninteractive")
		_, err := roof.Output(cmd)
		return err
	}
	labtest.Must(t, l.Await(labtest.Patience, func() error { return apt("update", "--error-on=any") }))
	labtest.Must(t, apt("upgrade", "--yes"))
	roof.Restart() // as postinst has systemd do

	debs, _ := filepath.Glob(filepath.Join(dir, "smesh-agent_*.deb"))
	newer := strings.Split(filepath.Base(debs[0]), "_")[1]
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if status, err := roof.Status(); err != nil || status.Version != newer {
			return fmt.Errorf("the router runs %q, want %s (%v)", status.Version, newer, err) //nolint:errorlint // may be nil
		}
		return nil
	}))
	labtest.Must(t, l.AwaitMesh(labtest.Patience))
	labtest.Must(t, labtest.AwaitCall(l, call))
	up, down := call.Stop()
	for _, stats := range []meter.Stats{up.Stats(), down.Stats()} {
		t.Log(stats)
		if stats.Outage >= time.Second {
			t.Errorf("the call was cut: %v", stats)
		}
	}
	labtest.NoWrongSource(t, l, call)
}

// serve makes the far end a static web server.
func serve(t *testing.T, l *lab.Lab, dir string) {
	t.Helper()
	var listener net.Listener
	labtest.Must(t, l.Far.Do(func() (err error) {
		listener, err = net.Listen("tcp4", ":80")
		return err
	}))
	server := &http.Server{Handler: http.FileServer(http.Dir(dir))}
	go func() { _ = server.Serve(listener) }() // until it is closed
	t.Cleanup(func() { _ = server.Close() })
}
