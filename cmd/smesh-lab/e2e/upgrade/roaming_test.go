package upgrade_test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
	"smesh/shared/radio"
)

// basicHostapd stands in for one that has neither 802.11k nor 802.11v, and returns its socket for key frames.
func basicHostapd(t *testing.T, n *lab.Node, bssid addr.MAC) (keys *packet.Conn) {
	dir := radio.ControlDir(n.RunDir())
	must(t, os.MkdirAll(dir, 0o700))
	var control net.PacketConn
	must(t, n.Do(func() (err error) {
		if control, err = net.ListenPacket("unixgram", filepath.Join(dir, lab.AccessInterface)); err == nil {
			keys, err = packet.Listen(&net.Interface{Index: 1}, packet.Raw, 0x88b7, nil)
		}
		return err
	}))
	t.Cleanup(func() { _, _ = control.Close(), keys.Close() })
	go func() {
		for command := make([]byte, 4096); ; {
			size, from, err := control.ReadFrom(command)
			if err != nil {
				return
			}
			answer := "UNKNOWN COMMAND\n"
			if string(command[:size]) == "GET_CONFIG" {
				answer = fmt.Sprintf("bssid=%s\nssid=home\nkey_mgmt=FT-SAE\n", bssid)
			}
			_, _ = control.WriteTo([]byte(answer), from)
		}
	}()
	return keys
}

func TestRoamingAroundAReleasedRouter(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, scenario.Scenario{
		Nodes: []scenario.Node{{Name: "a"}, {Name: "veteran"}, {Name: "b"}},
		Links: scenario.ChainOf(medium.WiFi, "a", "veteran", "b"),
	})
	a, from, to := l.Node("a"), addr.MAC{2, 0, 0, 0, 0, 0xa}, addr.MAC{2, 0, 0, 0, 0, 0xb}
	l.Node("veteran").RunReleased(true)
	sender, receiver := basicHostapd(t, a, from), basicHostapd(t, l.Node("b"), to)
	hook, told := filepath.Join(a.Dir, "hook"), filepath.Join(a.Dir, "told")
	must(t, os.WriteFile(hook, []byte("#!/bin/sh\necho smesh-hook 2\necho \"$SMESH_SECURITY ${#SMESH_FT_KEY}\" >>"+told), 0o700))
	a.Configure(scenario.Settings{"radio.hook": hook, "radio.ssid": "home", "radio.security": "wpa3", "radio.passphrase": "open sesame"})
	must(t, l.Start())
	must(t, l.Await(patience, func() error {
		if runs, _ := os.ReadFile(told); string(runs) != "wpa3 64\nwpa3 0\n" {
			return fmt.Errorf("the hook got keys of %q digits, want one until the veteran is known", runs)
		}
		return nil
	}))

	frame := func(text string) []byte {
		return slices.Concat(to[:], from[:], []byte{0x88, 0xb7, 0, 0x13, 0x74, 0, 1, 1, 0, 0}, []byte(text))
	}
	got := make([]byte, 2048)
	for _, text := range []string{"until the way is known", "once it is"} {
		must(t, l.Await(patience, func() error {
			a.Inject(frame("from a client"))
			_, err := sender.WriteTo(frame(text), &packet.Addr{HardwareAddr: to[:]})
			must(t, err)
			must(t, receiver.SetDeadline(time.Now().Add(time.Second/4)))
			for size := 0; err == nil && !bytes.Equal(got[:size], frame(text)); {
				if size, _, err = receiver.ReadFrom(got); bytes.Contains(got, []byte("client")) {
					t.Fatal("a client's frame was carried")
				}
			}
			return err
		}))
	}
	must(t, l.Await(patience, func() error {
		status := run(t, a, "status")
		for _, want := range []string{"no 802.11k", "no 802.11v", "wpad-mesh", "keys: veteran"} {
			if !strings.Contains(strings.Join(strings.Fields(status), " "), want) {
				return fmt.Errorf("no %q in:\n%s", want, status)
			}
		}
		return nil
	}))
}
