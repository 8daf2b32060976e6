package hosts_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestInterfacesAreTakenWhenTheyAppear(t *testing.T) {
	t.Parallel()
	s := chain("gw", "r", "relay")
	s.Clients = []scenario.Client{{Name: "phone", At: scenario.Point{100, 0}}}
	l := labtest.Build(t, s)
	gw, r, relay, phone := l.Node("gw"), l.Node("r"), l.Node("relay"), l.Client("phone")
	r.Configure(scenario.Settings{"access.monitor": "mon0"})
	route := shell(t, gw, "ip route show default")
	shell(t, gw, "ip link set eth0 down; ip link set eth0 name later")
	shell(t, r, "ip link set wlan0 down; ip link set wlan0 name later")
	toRelay := l.Link("r", "relay").Ends[0]
	labtest.Must(t, toRelay.Unplug())
	for _, n := range l.Nodes {
		n.Start()
	}
	labtest.Must(t, l.AwaitMesh(labtest.Patience, gw, r))
	awaitWarning(t, l, gw, "no interface eth0", true)
	for _, name := range []string{"wlan0", "link1", "mon0"} {
		awaitWarning(t, l, r, "no interface "+name, true)
	}

	shell(t, gw, "ip link set later name eth0 up; ip route replace "+route)
	shell(t, r, "ip link set later name wlan0 up; ip link add mon0 up type bridge")
	labtest.Must(t, toRelay.Plug())
	labtest.Must(t, l.AwaitMesh(labtest.Patience, gw, r, relay))
	phone.Start()
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))
	awaitWarning(t, l, gw, "no interface", false)
	awaitWarning(t, l, r, "no interface", false)

	// One that takes another name is no longer ours.
	shell(t, r, "ip link set wlan0 down; ip link set wlan0 name other up; ip link set link1 down; ip link set link1 name cable up")
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		left := shell(t, r, "ip -4 -o address show cable; ip -o link | grep smesh-ap || true; cat /proc/sys/net/ipv4/conf/other/arp_ignore")
		if left != "0\n" {
			return errors.New("the renamed interfaces keep " + left)
		}
		return nil
	}))
	shell(t, r, "ip link set other down; ip link set other name wlan0 up")
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))
}

func TestJoinNeedsNoLinkLocalAddress(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, chain("r-1", "gw", "r-2"))
	gw := l.Node("gw")
	gw.Start()
	labtest.Must(t, l.AwaitMesh(labtest.Patience, gw))
	for name, script := range map[string]string{
		"r-1": "ip link set link0 addrgenmode none; ip -6 address flush link0",
		"r-2": "echo 1 >/proc/sys/net/ipv6/conf/link0/disable_ipv6",
	} {
		r := l.Node(name)
		r.Configure(scenario.Settings{"mesh.interfaces": "[absent0, link0]"})
		labtest.Must(t, os.Remove(r.KeyFile()))
		shell(t, r, script)
		unchanged := remember(t, r)
		token := strings.Fields(command(t, gw, "invite"))[0]
		command(t, r, "join", token)
		unchanged()
		if left := shell(t, r, "ip -6 -o address show link0"); left != "" {
			t.Errorf("join has left %s", left)
		}
	}
}

func TestPublishedSSIDWithNoHookWarns(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, chain("gw", "r"))
	file := l.Dir + "/wide.yaml"
	labtest.Must(t, os.WriteFile(file, []byte("radio: {ssid: Commons}\n"), 0o600))
	command(t, l.Node("gw"), "settings", "set", file)
	awaitWarning(t, l, l.Node("r"), "radio.hook", true)
}
