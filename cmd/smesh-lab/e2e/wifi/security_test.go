//go:build wifi

package wifi

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// radiusServer runs hostapd as one in a namespace, with one user.
func (s site) radiusServer(ns *netns.Namespace) {
	s.t.Helper()
	write := func(name, text string) string {
		path := filepath.Join(s.Dir, name)
		labtest.Must(s.t, os.WriteFile(path, []byte(text+"\n"), 0o600))
		return path
	}
	conf := write("radius.conf", strings.Join([]string{
		"driver=none", "interface=radius", "eap_server=1",
		"eap_user_file=" + write("users", `"ann" PWD "her password"`), "radius_server_clients=" + write("clients", "0.0.0.0/0 shared"),
	}, "\n"))
	server, err := s.Spawn(ns, "radius", exec.Command("hostapd", conf))
	labtest.Must(s.t, err)
	s.awaitLog(server, "AP-ENABLED")
}

// One radio has the backbone, and in bridges a network of each kind.
func TestEachKindOfSecurityOnOneRadio(t *testing.T) {
	s := newSite(t, scenario.Scenario{
		Nodes: []scenario.Node{{Name: "gw", Uplink: &scenario.Uplink{}, Settings: scenario.Settings{
			"access.interface": "br0", "access.networks": "{cafe: br1, home: br2, staff: br3}", "radio.interfaces": "[ap0]",
		}}},
		Clients: []scenario.Client{{Name: "phone", Manual: true}},
	})
	gw, phone := s.Node("gw"), s.Client("phone")
	radio, handset := s.tuned("gw")["gw"], s.clientRadio(phone)
	labtest.Must(t, radio.Iw("interface", "add", "ap0", "type", "managed", "addr", "82"+radio.MAC.String()[2:]))
	s.SetSignal(radio, handset, near)
	s.radiusServer(gw.Namespace)
	labtest.Must(t, s.Start())
	const settings = `
radio: {ssid: main, security: wpa3, passphrase: open sesame}
networks:
  - {name: cafe, ssid: cafe, security: open}
  - {name: home, ssid: home, security: mixed, passphrase: another one}
  - {name: staff, ssid: staff, radius: 127.0.0.1, radius_secret: shared}
backbone: {channel: %d}`
	s.run(gw, fmt.Sprintf(settings, 11), "settings", "set", "-")
	s.awaitHostapd(gw, "ap0", "channel=11")
	s.run(gw, fmt.Sprintf(settings, 6), "settings", "set", "-")
	s.awaitHostapd(gw, "ap0", "channel=6")
	s.awaitChannel(6, radio)

	kinds := []struct{ ssid, lines, keyManagement string }{
		{"cafe", "key_mgmt=NONE", "NONE"},
		{"home", `psk="another one"`, "WPA2-PSK"},
		{"home", "key_mgmt=SAE\nieee80211w=2\n" + `psk="another one"`, "SAE"},
		{"staff", "key_mgmt=WPA-EAP\neap=PWD\n" + `identity="ann"` + "\n" + `password="her password"`, "WPA2/IEEE 802.1X/EAP"},
		{"main", "key_mgmt=SAE\nieee80211w=2\n" + `psk="open sesame"`, "SAE"},
	}
	var networks []string
	for _, kind := range kinds {
		networks = append(networks, fmt.Sprintf("disabled=1\nssid=%q\n%s", kind.ssid, kind.lines))
	}
	st := s.seek(handset, networks...)
	for i, kind := range kinds {
		st.expect([]string{"select_network", strconv.Itoa(i)}, "OK")
		st.expect([]string{"status"}, "wpa_state=COMPLETED", "\nssid="+kind.ssid, "key_mgmt="+kind.keyManagement)
	}
	phone.Start()
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))

	// A restart of the daemon leaves a running hostapd alone, and replaces a dead one.
	first := s.awaitHostapd(gw, "ap0", "channel=6")
	gw.Restart()
	labtest.Must(t, s.AwaitMesh(labtest.Patience, gw))
	labtest.Must(t, s.Sleep(2*time.Second))
	if s.awaitHostapd(gw, "ap0", "channel=6") != first {
		t.Error("hostapd was restarted with the daemon")
	}
	labtest.Must(t, syscall.Kill(first, syscall.SIGKILL))
	st.disconnect()
	gw.Restart()
	st.expect([]string{"reconnect"}, "OK")
	st.expect([]string{"status"}, "wpa_state=COMPLETED")
}
