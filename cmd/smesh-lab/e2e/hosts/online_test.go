package hosts_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

// machine is a node as one end of traffic.
type machine struct{ *lab.Node }

func (machine) Addr() netip.Addr { return netip.Addr{} }

// awaitOnline waits until the node's own new connections leave by a gateway.
func awaitOnline(t *testing.T, l *lab.Lab, n, by *lab.Node) {
	t.Helper()
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		ctx, cancel := context.WithTimeout(l.Context(), time.Second)
		defer cancel()
		source, err := meter.Source(ctx, machine{n}, l.Far)
		if err == nil && l.GatewayAt(source) != by {
			err = fmt.Errorf("%s is seen as %s, and not as %s", n.Name, source, by.Name)
		}
		return err
	}))
}

func awaitName(t *testing.T, l *lab.Lab, n *lab.Node) {
	t.Helper()
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		_, err := n.Run("busybox", "nslookup", "-type=a", "far.example", "10.0.0.1")
		return err
	}))
}

func TestNodesAreOnlineAndKeepTheirConnections(t *testing.T) {
	t.Parallel()
	s := chain("gw-1", "relay", "r-1", "r-2", "gw-2")
	s.Nodes[3].Settings = scenario.Settings{"mesh.internet": "false"}
	l := labtest.Build(t, s.Over(medium.WiFi, medium.Fibre))
	for _, n := range l.Nodes {
		labtest.Must(t, n.Sysctl("net.ipv4.conf.all.rp_filter", "1"))
	}
	first, relay, second := l.Node("gw-1"), l.Node("relay"), l.Node("gw-2")
	labtest.Must(t, l.Start())
	awaitOnline(t, l, relay, first)
	awaitName(t, l, relay)
	awaitName(t, l, l.Node("r-1"))
	if out, err := l.Node("r-2").Run("ip", "route", "get", lab.FarAddr.String()); err == nil {
		t.Errorf("with mesh.internet off there is the route %s", out)
	}
	download, err := meter.StartTransfer(l.Context(), machine{relay}, l.Far, meter.TransferOptions{RateMbit: 0.5})
	labtest.Must(t, err)
	call, err := meter.StartCall(l.Context(), relay, l.Far, meter.CallOptions{})
	labtest.Must(t, err)
	goesOn := func() {
		t.Helper()
		since, had := time.Now(), download.Received()
		labtest.Must(t, l.Await(labtest.Patience, func() error {
			_, down := call.Traces()
			if heard := down.Between(since, time.Now()).Stats(); download.Received() < had+30_000 || heard.Sent-heard.Lost < 10 {
				return fmt.Errorf("the download is at %d bytes, from %d; the call: %v", download.Received(), had, heard)
			}
			return nil
		}))
	}

	l.Link("gw-1", "relay").SetCarrier(false)
	awaitOnline(t, l, relay, second)
	goesOn()

	shell(t, relay, "ip link add own0 up type bridge; ip address add 192.168.9.2/24 dev own0; ip route add default via 192.168.9.1")
	if route := shell(t, relay, "ip route get "+lab.FarAddr.String()); !strings.Contains(route, "dev own0") {
		t.Errorf("the node's own route does not win: %s", route)
	}
	relay.Restart()
	goesOn()
	labtest.Must(t, download.Stop().Err)
	call.Stop()
	labtest.NoWrongSource(t, l, call)
}

func TestGatewayWithNoLineIsOnlineAndNoUplink(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, chain("gw-1", "gw-2"))
	lined, cut := l.Node("gw-1"), l.Node("gw-2")
	route := shell(t, cut, "ip route show default; ip route del default")
	awaitOnline(t, l, cut, lined)
	awaitName(t, l, cut)
	awaitWarning(t, l, cut, "has no default route", true)
	if out, _ := cut.Output(cut.Command("doctor")); !strings.Contains(out, "eth0 has no default route") {
		t.Errorf("doctor takes the mesh for an uplink:\n%s", out)
	}
	shell(t, cut, "ip route add "+route)
	awaitOnline(t, l, cut, cut)
}

func TestNodeNamesTheGatewaysThatKeepItOffline(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, chain("gw-old", "r", "relay", "gw-new"))
	l.Node("gw-old").RunReleased(true)
	for _, n := range l.Nodes[:3] {
		n.Start()
	}
	r := l.Node("r")
	awaitWarning(t, l, r, "too old to carry it: gw-old", true)
	l.Node("gw-new").Start()
	awaitOnline(t, l, r, l.Node("gw-new"))
	awaitName(t, l, r)
	awaitWarning(t, l, r, "too old to carry", false)
}

func TestNodeIsOnlineByTheExit(t *testing.T) {
	t.Parallel()
	s := chain("gw", "relay")
	s.Nodes = append(s.Nodes, exit)
	s.Settings = scenario.Settings{"uplink.without_exit": "block"}
	l := labtest.Start(t, s)
	relay := l.Node("relay")
	awaitOnline(t, l, relay, l.Node("exit"))
	awaitName(t, l, relay)

	l.Node("exit").Silence(true)
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if route, err := relay.Run("ip", "route", "get", lab.FarAddr.String()); err == nil {
			return fmt.Errorf("with no exit there is the route %s", route)
		}
		return nil
	}))
}

func TestOnlyNodesReachSSH(t *testing.T) {
	t.Parallel()
	s := chain("gw", "relay", "r", "relay-off")
	s.Nodes[3].Manual = true
	s.Clients = []scenario.Client{{Name: "phone", At: scenario.Point{200, 0}}}
	l := labtest.Start(t, s)
	gw, r, stranger, phone := l.Node("gw"), l.Node("r"), l.Node("relay-off"), l.Client("phone")
	var listener net.Listener
	labtest.Must(t, r.Do(func() (err error) { listener, err = net.Listen("tcp", ":22"); return err }))
	defer listener.Close()
	// Both ends have a firewall that knows only connections, and the router's counts what gets to it.
	const firewall = `table inet host { counter knocks {}; chain input { type filter hook input priority 0; %s; meta l4proto tcp ct state != established drop; }; }`
	labtest.Must(t, gw.Nft(fmt.Sprintf(firewall, "iifname lo accept")))
	labtest.Must(t, r.Nft(fmt.Sprintf(firewall, "tcp dport 22 counter name knocks accept")))
	dial := func(from *netns.Namespace, source, to string, wait time.Duration) error {
		return from.Do(func() error {
			dialer := net.Dialer{Timeout: wait, LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
			conn, err := dialer.Dial("tcp", net.JoinHostPort(to, "22"))
			if err == nil {
				err = conn.Close()
			}
			return err
		})
	}
	router, err := r.Status()
	labtest.Must(t, err)
	gateway, err := gw.Status()
	labtest.Must(t, err)
	at, forged := router.Address.String(), gateway.Address.String()
	alias := strings.TrimSuffix(strings.Fields(shell(t, r, "ip -4 -o address show lo scope global"))[3], "/32")
	nextHop := router.ID.LinkLocal().String()
	shell(t, stranger, "ip address add 10.0.0.77/32 dev link0; ip address add fe80::77/64 dev link0 nodad; ip route add 10.0.0.0/8 via inet6 "+nextHop+" dev link0")
	_, err = phone.Run("ip", "address", "add", forged+"/32", "dev", lab.AccessInterface)
	labtest.Must(t, err)
	link, err := stranger.Netlink.LinkByName("link0")
	labtest.Must(t, err)
	zone := fmt.Sprintf("%%%d", link.Attrs().Index)
	kernels := strings.TrimSpace(shell(t, r, "ip -6 -o address show link1 | grep -o 'fe80[^/]*ff:fe[^/]*'"))
	shell(t, stranger, "busybox ping -c1 -w10 "+nextHop+"%link0") // its link works
	for _, try := range []struct {
		from       *netns.Namespace
		source, to string
	}{
		{phone.Namespace, "", at}, {phone.Namespace, "", alias}, {phone.Namespace, "", phone.Addr().Next().String()}, {phone.Namespace, forged, at},
		{stranger.Namespace, "", at}, {stranger.Namespace, "", alias}, {stranger.Namespace, "", nextHop + zone}, {stranger.Namespace, "", kernels + zone},
	} {
		if err := dial(try.from, try.source, try.to, 150*time.Millisecond); !os.IsTimeout(err) {
			t.Errorf("from %q to %s: want silence, got %v", try.source, try.to, err)
		}
	}
	if out := shell(t, r, "nft list counter inet host knocks"); !strings.Contains(out, "packets 0 ") {
		t.Errorf("a client or a stranger got as far as the router's firewall: %s", out)
	}
	labtest.Must(t, dial(gw.Namespace, "", at, labtest.Patience))
}

// The daemon runs as if installed, with an /etc, a /run and a /usr/libexec of its own.
func TestInstalledDaemonLendsTheMachineItsNameServer(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, chain("gw", "r"))
	r := l.Node("r")
	script, err := filepath.Abs("../../../../packaging/resolver")
	labtest.Must(t, err)
	const own = "# mine\nnameserver 192.168.9.1\n\n"
	file := filepath.Join(r.Dir, "etc/resolv.conf")
	shell(t, r, "cd "+r.Dir+"; mkdir -p etc var-run libexec/smesh; cp "+script+" libexec/smesh/resolver-agent")
	labtest.Must(t, os.WriteFile(file, []byte(own), 0o600))
	installed := func(args ...string) *exec.Cmd {
		const enter = `mount --bind "$0/var-run" /run; mount --bind "$0/libexec" /usr/libexec; mount --bind "$0/etc" /etc; exec "$@"`
		return exec.Command("unshare", append([]string{"--mount", "sh", "-ec", enter, r.Dir}, args...)...)
	}
	awaitFile := func(want string) {
		t.Helper()
		labtest.Must(t, l.Await(labtest.Patience, func() error {
			if got, _ := os.ReadFile(file); string(got) != want {
				return fmt.Errorf("resolv.conf holds %q, and not %q", got, want)
			}
			return nil
		}))
	}
	const lent = "# smesh begin\nnameserver 10.0.0.1\n# smesh end\n" + own
	unchanged := remember(t, r)
	r.Configure(scenario.Settings{"run_dir": "/run/smesh"})
	l.Node("gw").Start()
	daemon, err := l.Spawn(r.Namespace, r.Name, installed(r.Command("run").Args...))
	labtest.Must(t, err)
	awaitFile(lent)
	labtest.Must(t, l.Await(labtest.Patience, func() error { _, err := r.Output(installed("getent", "ahostsv4", "far.example")); return err }))

	shell(t, r, "ip link add own0 up type bridge; ip route add default dev own0")
	awaitFile(own)
	shell(t, r, "ip link del own0")
	awaitFile(lent)
	labtest.Must(t, daemon.Stop())
	_, err = r.Output(installed(r.Command("cleanup").Args...))
	labtest.Must(t, err)
	awaitFile(own)
	unchanged()
}
