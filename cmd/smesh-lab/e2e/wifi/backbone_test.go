//go:build wifi

package wifi

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/guest"
	"smesh/cmd/smesh-lab/internal/hwsim"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
	"smesh/shared/radio"
	"smesh/shared/radio/search"
)

// tuned gives nodes a backbone radio that the packaged hook sets up.
func (s site) tuned(names ...string) map[string]*hwsim.Radio {
	s.t.Helper()
	radios := map[string]*hwsim.Radio{}
	for _, name := range names {
		n := s.Node(name)
		radios[name] = s.radio(n.Namespace, lab.RadioInterface)
		n.Configure(scenario.Settings{"backbone.interface": lab.RadioInterface, "radio.hook": filepath.Join(guest.Bin, "hostapd-radio")})
		s.t.Cleanup(func() { s.powerOff(n) })
	}
	return radios
}

// powerOff ends a node's programs, and empties what a reboot would.
func (s site) powerOff(n *lab.Node) {
	s.t.Helper()
	n.Kill()
	s.run(n, "", "cleanup")
	labtest.Must(s.t, os.RemoveAll(n.RunDir()))
}

// run returns what a node's command prints, given its standard input.
func (s site) run(n *lab.Node, input string, args ...string) string {
	s.t.Helper()
	cmd := n.Command(args...)
	cmd.Stdin = strings.NewReader(input)
	var out []byte
	if err := n.Do(func() (err error) { out, err = cmd.CombinedOutput(); return err }); err != nil {
		s.t.Fatalf("%s %v: %v: %s", n.Name, args, err, out)
	}
	return string(out)
}

func (s site) awaitChannel(channel int, radios ...*hwsim.Radio) {
	s.t.Helper()
	for _, r := range radios {
		s.await(func() error {
			info, err := r.Run("iw", "dev", r.Name, "info")
			if err == nil && !strings.Contains(info, fmt.Sprintf("channel %d ", channel)) {
				err = fmt.Errorf("not on channel %d: %s", channel, info)
			}
			return err
		})
	}
}

// seek starts a station that looks for networks on channel 6, each given by its lines.
func (s site) seek(r *hwsim.Radio, networks ...string) station {
	s.t.Helper()
	lines := []string{"ctrl_interface=" + s.Dir, "freq_list=2437", "p2p_disabled=1", "autoscan=periodic:1"}
	for _, network := range networks {
		lines = append(lines, "network={", network, "}")
	}
	s.configure(r, lines, "wpa_supplicant", "-i", r.Name, "-c")
	return station{r, s}
}

func within(t *testing.T, what string, began time.Time, limit time.Duration) {
	t.Helper()
	took := time.Since(began).Round(100 * time.Millisecond)
	if t.Logf("%s after %v", what, took); took > limit {
		t.Errorf("that is more than %v", limit)
	}
}

// The router and the sleeper hear the gateway only through the relay, and hear best
// a stranger whose mesh has the same name.
func TestMeshIsFoundAndFollowed(t *testing.T) {
	const (
		oldPassphrase, newPassphrase = "it's $(the) old one", `the "new" one \ #2`
		settings                     = "radio: {ssid: Café, country: DE, passphrase: \"" + oldPassphrase + "\"}\nbackbone: {channel: %d}\n"
	)
	alone := &scenario.Uplink{Peers: []string{}}
	s := newSite(t, scenario.Scenario{Nodes: []scenario.Node{
		{Name: "gw", Relay: true, Uplink: alone},
		{Name: "relay", Relay: true},
		{Name: "sleeper", Relay: true},
		{Name: "router", Manual: true},
		{Name: "stranger", Relay: true, Manual: true, Uplink: alone, Settings: scenario.Settings{"backbone.channel": "3"}},
	}, Clients: []scenario.Client{{Name: "phone", Manual: true}}})
	gw, relay, sleeper, router, stranger, phone := s.Node("gw"), s.Node("relay"), s.Node("sleeper"), s.Node("router"), s.Node("stranger"), s.Client("phone")
	radios := s.tuned("gw", "relay", "sleeper", "router", "stranger")
	accessPoint, handset := s.radio(router.Namespace, lab.AccessInterface), s.clientRadio(phone)
	s.SetSignal(accessPoint, handset, near)
	s.SetSignal(radios["gw"], radios["relay"], near)
	for _, name := range []string{"sleeper", "router"} {
		s.SetSignal(radios[name], radios["relay"], near-15)
		s.SetSignal(radios[name], radios["stranger"], near)
	}
	labtest.Must(t, os.WriteFile(stranger.KeyFile(), lab.NewKey(), 0o600))
	labtest.Must(t, os.Remove(router.KeyFile()))
	stranger.Start()
	labtest.Must(t, s.Start())

	token := s.run(gw, "", "invite")
	s.powerOff(sleeper)
	s.run(gw, fmt.Sprintf(settings, 1), "settings", "set", "-")
	s.awaitChannel(1, radios["gw"], radios["relay"])
	labtest.Must(t, s.AwaitMesh(labtest.Patience, gw, relay))

	st := s.seek(handset, fmt.Sprintf("ssid=\"Café\"\npsk=\"%s\"", oldPassphrase))
	began := time.Now()
	printed := s.run(router, token, "join", "-")
	within(t, "a token for the wrong channel has joined", began, 20*time.Second)
	router.Start()
	st.awaitAssociation(accessPoint)
	phone.Start()
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))
	within(t, "its router serves a client", began, 20*time.Second)

	call := labtest.Call(t, phone, s.Far, meter.CallOptions{})
	download := labtest.Transfer(t, phone, s.Far, meter.TransferOptions{RateMbit: 0.1})
	s.awaitProgress(download, 8<<10)
	printed += s.run(gw, fmt.Sprintf(settings, 36), "settings", "set", "-")
	s.awaitChannel(36, radios["gw"], radios["relay"], radios["router"])
	labtest.Must(t, labtest.AwaitCall(s.Lab, call))
	s.awaitProgress(download, 32<<10)
	call.Stop()
	labtest.Must(t, download.Stop().Err)
	labtest.NoWrongSource(t, s.Lab, call)
	up, down := call.Traces()
	outage := max(up.Settled().Stats().Outage, down.Settled().Stats().Outage)
	if t.Logf("the change of channel interrupted a call for %v", outage); outage > 5*time.Second {
		t.Error("that is more than 5 s")
	}

	began = time.Now()
	sleeper.Start()
	labtest.Must(t, s.AwaitMesh(time.Minute, sleeper, gw))
	within(t, "a node that was off is back", began, time.Minute)
	for _, n := range []*lab.Node{gw, relay, router} {
		if scans := n.Count("radio_scans"); scans > 0 {
			t.Errorf("%s has a gateway, and scanned %d times", n.Name, scans)
		}
	}

	printed += s.run(gw, newPassphrase+"\n", "passphrase", "-")
	st.expect([]string{"set_network", "0", "psk", `"` + newPassphrase + `"`}, "OK")
	st.expect([]string{"disconnect"}, "OK")
	s.awaitHostapd(router, lab.AccessInterface, "wpa_passphrase="+newPassphrase)
	st.expect([]string{"reconnect"}, "OK")
	st.awaitAssociation(accessPoint)
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))

	printed += s.run(gw, fmt.Sprintf(settings, 36), "settings", "diff", "-")
	for _, n := range []*lab.Node{gw, router} {
		printed += n.Log() + s.run(n, "", "status", "--json") + s.run(n, "", "check")
	}
	commandLines, _ := filepath.Glob("/proc/*/cmdline")
	for _, path := range commandLines {
		line, _ := os.ReadFile(path) // the process may have ended
		printed += string(line)
	}
	if strings.Contains(printed, "old one") || strings.Contains(printed, " #2") {
		t.Errorf("a passphrase shows in:\n%s", printed)
	}

	// An island stops claiming a gateway, scans, visits the stranger, and keeps its client.
	s.powerOff(sleeper) // a scan shows radios with like beacons as one
	s.awaitClaim(radios["stranger"], radios["router"], true)
	s.powerOff(gw)
	s.awaitClaim(radios["stranger"], radios["router"], false)
	s.await(func() error {
		if n := router.Count("radio_tunings"); n < 2 {
			return fmt.Errorf("the router has tuned %d times", n)
		}
		return nil
	})
	st.awaitAssociation(accessPoint)
	gw.Start()
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, gw))
	if n := strings.Count(phone.DHCP().Log(), ": address "); n != 1 {
		t.Errorf("the phone took %d leases, want 1", n)
	}
}

// awaitClaim waits until a scan of channel 36 shows whether a radio has a gateway.
func (s site) awaitClaim(listener, of *hwsim.Radio, gateway bool) {
	s.t.Helper()
	want := search.Sighting{Radio: of.MAC, Channel: 36, Gateway: gateway, Signal: near}
	s.await(func() error {
		return listener.Do(func() error {
			r, err := radio.Open()
			if err != nil {
				return err
			}
			defer r.Close()
			heard, err := r.Scan(s.t.Context(), listener.Name, "smesh", []config.Channel{want.Channel})
			if err == nil && !slices.Contains(heard, want) {
				err = fmt.Errorf("heard %+v, want %+v", heard, want)
			}
			return err
		})
	})
}

// awaitHostapd waits until a node's access point runs with a line of configuration, and returns its process.
func (s site) awaitHostapd(n *lab.Node, radio, line string) (pid int) {
	s.t.Helper()
	s.await(func() error {
		job := filepath.Join(n.RunDir(), "radio", radio)
		if conf, _ := os.ReadFile(job + ".conf"); !strings.Contains(string(conf), line+"\n") {
			return fmt.Errorf("hostapd on %s lacks %s", n.Name, line)
		}
		text, _ := os.ReadFile(job + ".pid") // empty until it runs
		_, err := fmt.Sscan(string(text), &pid)
		return err
	})
	return pid
}
