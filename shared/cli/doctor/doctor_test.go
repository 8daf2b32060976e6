package doctor

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"smesh/shared/config"
	"smesh/shared/node/control"
)

// TestMain gives a user who is not root the right to make network namespaces.
func TestMain(m *testing.M) {
	if os.Geteuid() == 0 {
		os.Exit(m.Run())
	}
	again := exec.Command("unshare", append([]string{"-Urn"}, os.Args...)...)
	again.Stdout, again.Stderr = os.Stdout, os.Stderr
	if again.Run() != nil {
		os.Exit(1)
	}
}

func sh(t *testing.T, script string) string {
	t.Helper()
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// healthyGateway moves the test, and the commands that it runs, into a new
// network namespace that holds a sound gateway's interfaces.
func healthyGateway(t *testing.T) *exam {
	t.Helper()
	runtime.LockOSThread() // never unlocked, so the namespace ends with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatal(err)
	}
	sh(t, `for name in mesh0 wlan0 eth0; do
		ip link add $name type veth peer name far-$name; ip link set far-$name up; ip link set $name up
	done
	ip link set mesh0 mtu 1536
	ip addr add 198.51.100.2/24 dev eth0; ip route add default via 198.51.100.1
	while ip link show up | grep -q 'NO-CARRIER'; do sleep 0.02; done`)
	s := config.Defaults()
	s.RunDir = t.TempDir()
	s.Mesh.KeyFile = filepath.Join(s.RunDir, "mesh.key")
	s.Mesh.Interfaces, s.Access.Interface, s.Uplink.Interface = []string{"mesh0"}, "wlan0", "eth0"
	if err := os.WriteFile(s.Mesh.KeyFile, []byte(strings.Repeat("A", 43)), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("KEY", s.Mesh.KeyFile)
	return &exam{Settings: s, role: config.Gateway}
}

// wantFault asserts that the findings hold one fault, or none if level is OK.
func wantFault(t *testing.T, findings []Finding, level Level, text string) {
	t.Helper()
	var faults []Finding
	for _, f := range findings {
		if f.Level != OK {
			faults = append(faults, f)
		}
	}
	if level == OK && len(faults) == 0 && len(findings) > 0 {
		return
	}
	if len(faults) != 1 || faults[0].Level != level || !strings.Contains(faults[0].Text, text) || faults[0].Remedy == "" {
		t.Errorf("got %+v\nwant only %s: %s", faults, level, text)
	}
}

// paste runs the remedies that are commands, and forgets the findings. It reports whether there were any.
func paste(t *testing.T, e *exam) (pasted bool) {
	t.Helper()
	for _, f := range e.findings {
		if len(f.Commands) > 0 {
			sh(t, f.Remedy)
			pasted = true
		}
	}
	e.findings = nil
	return pasted
}

func serveStatus(t *testing.T, runDir string, status control.Status) {
	t.Helper()
	listener, err := control.Listen(runDir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	var server control.Server
	control.Handle(&server, control.CommandStatus, func(control.None) (control.Status, error) { return status, nil })
	go server.Serve(listener)
}

func TestHealthyMachinePassesAndIsLeftAsItWas(t *testing.T) {
	e := healthyGateway(t)
	serveStatus(t, e.RunDir, control.Status{Nodes: make([]control.Node, 2)})
	const state = "ip -br link; ip -4 route show table all; ip rule; nft list ruleset"
	before := sh(t, state)
	findings := Examine(t.Context(), e.Settings, e.role, false)
	wantFault(t, findings, OK, "")
	checks := map[string]bool{}
	for _, f := range findings {
		checks[f.Check] = true
	}
	if len(checks) != 8 {
		t.Errorf("made only the checks %v", checks)
	}
	if after := sh(t, state); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestFaultsOfTheMachine(t *testing.T) {
	for _, test := range []struct {
		damage string
		level  Level
		text   string
	}{
		{"ip link del mesh0", Fail, "mesh0 (mesh.interfaces) does not exist"},
		{"ip link set wlan0 down", Fail, "wlan0 is down"},
		{"ip link set far-wlan0 down; until ip link show wlan0 | grep -q NO-CARRIER; do sleep 0.02; done", Warn, "wlan0 has no carrier"},
		{"ip link add br0 type bridge; ip link set wlan0 master br0", Fail, "wlan0 is a port of br0"},
		{"ip addr add 192.168.1.1/24 dev wlan0", Warn, "wlan0 has the address 192.168.1.1/24"},
		{"ip route add default dev wlan0 metric 9; ip addr add 192.168.1.1/24 dev wlan0", Fail, "default route"},
		{"ip addr add 10.0.0.1/32 dev wlan0", OK, ""},
		{"ip addr flush dev eth0", Fail, "eth0 has no IPv4 address"},
		{"ip route del default", Fail, "eth0 has no default route"},
		{"ip link set mesh0 mtu 1200", Fail, "IPv6 needs 1280"},
		{"ip link set mesh0 mtu 1500", Warn, "travel in fragments"},
		{"ip link set wlan0 mtu 1400", Warn, "wlan0 has MTU 1400"},
		{"rm $KEY", Fail, "there is no mesh key"},
		{"echo AAAA > $KEY", Fail, "it holds 3 bytes"},
		{"chmod 644 $KEY", Warn, "every user"},
	} {
		t.Run(test.text, func(t *testing.T) {
			e := healthyGateway(t)
			sh(t, test.damage)
			e.interfaces()
			e.mtus()
			e.key()
			wantFault(t, e.findings, test.level, test.text)
			if paste(t, e) {
				e.mtus()
				e.key()
				wantFault(t, e.findings, OK, "")
			}
		})
	}
}

func TestOwnersBridgeIsNeverSuggested(t *testing.T) {
	e := healthyGateway(t)
	sh(t, "ip link add br-lan up type bridge; ip link set wlan0 master br-lan; ip addr add 192.168.1.1/24 dev br-lan")
	e.interfaces()
	wantFault(t, e.findings, Fail, "wlan0 is a port of br-lan")
	if all := fmt.Sprint(e.findings); strings.Contains(all, "name br-lan") {
		t.Error(all)
	}
}

func TestMissingFeatureIsNamedOnlyWhereItIsNeeded(t *testing.T) {
	e := healthyGateway(t)
	absent := func() error { return errors.ErrUnsupported }
	e.probe([]feature{{"A", true, absent, "kmod-a", "A"}, {"B", false, absent, "kmod-b", "B"}, {"C", true, probeMacvlan, "", ""}}, "opkg install")
	wantFault(t, e.findings, Fail, "the kernel lacks A")
	if got := e.findings[0].Commands; !slices.Equal(got, []string{"opkg install kmod-a"}) {
		t.Errorf("the remedy is %q", got)
	}
}

func TestKernelWithoutTunnelRoutesIsToldTheOption(t *testing.T) {
	e := healthyGateway(t)
	features := e.features()
	features[slices.IndexFunc(features, func(f feature) bool { return f.name == "routes into tunnels" })].probe = func() error { return unix.EOPNOTSUPP }
	e.probe(features, "opkg install")
	wantFault(t, e.findings, Fail, "routes into tunnels")
	if remedy := e.findings[0].Remedy; !strings.Contains(remedy, "CONFIG_LWTUNNEL") || strings.Contains(remedy, "kmod") {
		t.Errorf("the remedy is %q", remedy)
	}
}

func TestDaemonsWarningsAreRepeated(t *testing.T) {
	e := healthyGateway(t)
	e.daemon(t.Context())
	wantFault(t, e.findings, Warn, "not running")
	e.findings = nil
	serveStatus(t, e.RunDir, control.Status{Nodes: make([]control.Node, 2), Warnings: []control.Warning{{Text: "the uplink is dark", Remedy: "pay the bill"}}})
	e.daemon(t.Context())
	wantFault(t, e.findings, Warn, "the uplink is dark")
}

func TestRivalDHCPServer(t *testing.T) {
	for name, test := range map[string]struct {
		start, mask string
		level       Level
	}{
		"a home router at our own address": {"10.0.0.100", "255.255.255.0", Fail},
		"another router of the mesh":       {"10.7.0.9", "255.255.255.248", OK},
	} {
		t.Run(name, func(t *testing.T) {
			e := healthyGateway(t)
			conf := filepath.Join(e.RunDir, "udhcpd.conf")
			end := netip.MustParseAddr(test.start).Next()
			text := "interface far-wlan0\nstart " + test.start + "\nend " + end.String() + "\nmax_leases 2\nlease_file /dev/null\noption subnet " + test.mask + "\n"
			if err := os.WriteFile(conf, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			sh(t, "ip addr add 10.0.0.1/32 dev far-wlan0")
			server := exec.CommandContext(t.Context(), "busybox", "udhcpd", "-f", "-a", "0", conf)
			server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
			var log strings.Builder
			server.Stdout, server.Stderr = &log, &log
			if err := server.Start(); err != nil {
				t.Fatal(err)
			}
			sh(t, "for i in $(seq 500); do ss -Hlun | grep -q :67 && exit; sleep 0.02; done; exit 1")
			e.rivalDHCP(t.Context(), e.Access.Interface)
			_ = server.Process.Kill()
			_ = server.Wait()
			if !strings.Contains(log.String(), "OFFER") {
				t.Errorf("the server made no offer:\n%s", &log)
			}
			wantFault(t, e.findings, test.level, "another DHCP server answers on wlan0: 10.0.0.1")
		})
	}
}

func TestRivalOnThisMachine(t *testing.T) {
	e := healthyGateway(t)
	link, err := net.InterfaceByName("wlan0")
	if err != nil {
		t.Fatal(err)
	}
	sh(t, "ip addr add 192.168.1.1/24 dev wlan0")
	if e.servedLocally(link) {
		t.Error("found a server where none runs")
	}
	server, err := net.ListenPacket("udp4", ":67")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	if !e.servedLocally(link) {
		t.Error("missed the server")
	}
}

func TestEnrolledNodeNeedsNoKeyFile(t *testing.T) {
	e := &exam{enrolled: true}
	e.Mesh.KeyFile = filepath.Join(t.TempDir(), "none")
	e.key()
	wantFault(t, e.findings, OK, "")
}
