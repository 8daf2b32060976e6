package hosts_test

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
)

const (
	lan  = "ip link add br-lan up type bridge; ip link set wlan0 master br-lan; ip address add 192.168.1.1/24 dev br-lan;"
	wan  = "ip link add wan up type veth peer name modem; ip address add 192.168.8.2/24 dev wan;"
	bare = "ip address add 192.168.4.1/24 dev wlan0;"
)

func TestSettingThatWouldLockTheOwnerOutIsRefused(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ name, host, access, why string }{
		{"the LAN", lan + wan, "br-lan", "is a bridge with the address 192.168.1.1"},
		{"a port of the LAN", lan, "wlan0", "is a port of br-lan"},
		{"the way out", bare + wan + "ip route add default via 192.168.4.254", "wlan0", "has the default route"},
		{"the only address", "ip address add 2001:db8::1/64 dev wlan0 nodad", "wlan0", "only address"},
		{"in use", bare + wan, "wlan0", "a connection open"},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Build(t, chain("gw", "r"))
			r := l.Node("r")
			shell(t, r, test.host)
			if test.name == "in use" {
				labtest.Must(t, r.Do(func() error { return logIn(t, "192.168.4.1:22") }))
			}
			r.Configure(scenario.Settings{"access.interface": test.access})
			fresh := filepath.Join(r.Dir, "fresh.yaml")
			initial := r.Command("init", "--mesh", "link0", "--access", test.access)
			initial.Args[len(initial.Args)-1] = fresh
			unchanged := remember(t, r)
			for _, cmd := range []*exec.Cmd{r.Command("check"), r.Command("doctor"), initial, r.Command("run")} {
				if out, err := r.Output(cmd); err == nil || !strings.Contains(out, test.why) || !strings.Contains(out, "type bridge") {
					t.Fatalf("%s: want a refusal with %q and the way to make a bridge, got %v:\n%s", cmd.Args[1], test.why, err, out)
				}
			}
			if _, err := os.Stat(fresh); err == nil {
				t.Error("init wrote the settings")
			}
			unchanged()
		})
	}
}

func logIn(t *testing.T, at string) error {
	listener, err := net.Listen("tcp", at)
	if err != nil {
		return err
	}
	t.Cleanup(func() { _ = listener.Close() })
	conn, err := net.Dial("tcp", at)
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
	}
	return err
}

func TestAccessInterfaceIsLetGoWhileItIsTheOwners(t *testing.T) {
	t.Parallel()
	s := chain("gw", "r")
	s.Clients = []scenario.Client{{Name: "phone", At: scenario.Point{100, 0}}}
	l := labtest.Build(t, s)
	gw, r, phone := l.Node("gw"), l.Node("r"), l.Client("phone")
	// A spare address does no harm, and nor does the owner's on a backbone cable.
	shell(t, r, bare+"ip address add 192.168.8.2/24 dev link0; ip link add br-lan up type bridge; ip address add 192.168.1.1/24 dev br-lan")
	labtest.Must(t, l.Start())
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))

	r.Configure(scenario.Settings{"access.interface": "br-lan"})
	labtest.Must(t, r.Daemon().Signal(syscall.SIGHUP))
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if !strings.Contains(r.Log(), "lock its owner out") {
			return errors.New("the reload has not been refused")
		}
		return nil
	}))
	r.Configure(scenario.Settings{"access.interface": "wlan0"})
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))

	shell(t, r, "ip route add default via 192.168.4.254")
	awaitWarning(t, l, r, "wlan0 has the default route", true)
	if left := shell(t, r, "cat /proc/sys/net/ipv4/conf/wlan0/arp_ignore; nft list ruleset | grep wlan0 || true"); left != "0\n" {
		t.Errorf("the daemon still holds wlan0: %s", left)
	}
	shell(t, r, "ip route del default")
	awaitWarning(t, l, r, "default route", false)
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))
}
