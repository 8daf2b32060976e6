//go:build wifi

package wifi

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"smesh/agent/roaming"
	"smesh/cmd/smesh-lab/internal/guest"
	"smesh/cmd/smesh-lab/internal/hwsim"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

// campus has a router, annex, on the backbone of the gateway west. Only the Internet
// joins them to the gateway east, whose radio is in a bridge.
type campus struct {
	site
	phone      *lab.Client
	handset    station
	supplicant *lab.Process
	radios     map[string]*hwsim.Radio
	veteran    *hwsim.Radio
}

func newCampus(t *testing.T) campus {
	s := newSite(t, scenario.Scenario{
		Settings: scenario.Settings{"radio.hook": filepath.Join(guest.Bin, "hostapd-radio")},
		Nodes: []scenario.Node{
			{Name: "annex"},
			{Name: "west", Uplink: &scenario.Uplink{}},
			{Name: "east", Uplink: &scenario.Uplink{Profile: medium.DSL}, Settings: scenario.Settings{"access.interface": "br0", "radio.interfaces": "[" + lab.AccessInterface + "]"}},
		},
		Links:   []scenario.Link{{Between: [2]string{"annex", "west"}}},
		Clients: []scenario.Client{{Name: "phone", Manual: true}},
	})
	c := campus{site: s, phone: s.Client("phone"), radios: map[string]*hwsim.Radio{}}
	c.handset = station{s.clientRadio(c.phone), s}
	for _, n := range s.Nodes {
		c.radios[n.Name] = s.radio(n.Namespace, lab.AccessInterface)
		s.SetSignal(c.handset.Radio, c.radios[n.Name], near)
		t.Cleanup(func() { s.powerOff(n) })
	}
	c.veteran = s.radio(s.Far.Namespace, lab.AccessInterface)
	s.SetSignal(c.handset.Radio, c.veteran, near)
	c.supplicant = s.configure(c.handset.Radio, []string{
		"ctrl_interface=" + s.Dir, "freq_list=2437", "p2p_disabled=1",
		"network={", "disabled=1", `ssid="campus"`, `psk="open sesame"`, "ieee80211w=1", "eap=PWD", `identity="ann"`, `password="her password"`, "}",
	}, "wpa_supplicant", "-i", c.handset.Name, "-c")
	s.radiusServer(s.Far.Namespace)
	labtest.Must(t, s.Start())
	s.awaitWiredLink(s.Node("east"))
	return c
}

// secure publishes settings, and waits until all access points show a flag to a scan.
func (c campus) secure(settings, flag string) {
	c.t.Helper()
	c.handset.disconnect()
	c.run(c.Node("west"), "radio: {ssid: campus, "+settings+"}", "settings", "set", "-")
	c.await(func() error {
		c.handset.expect([]string{"scan"})
		labtest.Must(c.t, c.Sleep(time.Second/2))
		heard, err := c.handset.Run("wpa_cli", "-p", c.Dir, "scan_results")
		if err == nil && strings.Count(heard, flag) != len(c.radios) {
			err = fmt.Errorf("not all have %s:\n%s", flag, heard)
		}
		return err
	})
	labtest.Must(c.t, c.Sleep(roaming.SurveyInterval)) // for the daemons to find them
	// The settings have restarted both gateways, and a call must not roam while they are apart.
	labtest.Must(c.t, c.AwaitMesh(labtest.Patience, c.Nodes...))
}

// callFromAnnex connects anew, with no cached key.
func (c campus) callFromAnnex(keyManagement string) *meter.Call {
	c.t.Helper()
	for _, command := range [][]string{
		{"disconnect"}, {"pmksa_flush"}, {"set_network", "0", "key_mgmt", keyManagement},
		{"bssid", "0", c.radios["annex"].MAC.String()}, {"select_network", "0"},
	} {
		c.handset.expect(command, "OK")
	}
	c.handset.awaitAssociation(c.radios["annex"])
	c.handset.expect([]string{"bssid", "0", "00:00:00:00:00:00"}, "OK")
	if c.phone.DHCP() == nil {
		c.phone.Start()
	}
	labtest.Must(c.t, c.phone.AwaitRouter(labtest.Patience, c.Node("annex")))
	labtest.Must(c.t, c.phone.AwaitGateway(labtest.Patience, c.Node("west")))
	call := labtest.Call(c.t, c.phone, c.Far, meter.CallOptions{Interval: 10 * time.Millisecond})
	labtest.Must(c.t, labtest.AwaitCall(c.Lab, call))
	return call
}

// roam must succeed at the first try. It follows the log, as to run wpa_cli would slow it.
func (c campus) roam(to *hwsim.Radio, fast bool) {
	c.t.Helper()
	before := len(c.supplicant.Log())
	c.handset.expect([]string{"roam", to.MAC.String()}, "OK")
	var log string
	c.await(func() error {
		if log = c.supplicant.Log()[before:]; !strings.Contains(log, "CTRL-EVENT-CONNECTED") {
			return fmt.Errorf("not connected:\n%s", log)
		}
		return nil
	})
	if c.CameByFastTransition(c.handset.Radio) != fast || !strings.Contains(log, "Connection to "+to.MAC.String()) || strings.Contains(log, "ignore list") {
		c.t.Fatalf("want a roam to %s, fast: %v\n%s%s", to.MAC, fast, log, c.keyPaths())
	}
}

// visitVeteran takes the phone to an access point that is set up by hand, as on a released router, and back.
func (c campus) visitVeteran() {
	c.accessPoint(c.veteran, "ssid=campus", "channel=6", "wpa_passphrase=open sesame")
	c.handset.expect([]string{"scan"}, "OK")
	c.roam(c.veteran, true)
	c.roam(c.radios["east"], true)
}

// walk takes a call from router to router, and logs each whole outage.
func (c campus) walk(keyManagement string, stops ...string) {
	c.t.Helper()
	call := c.callFromAnnex(keyManagement)
	times := []time.Time{time.Now()}
	for _, name := range stops {
		c.roam(c.radios[name], strings.HasPrefix(keyManagement, "FT-"))
		labtest.Must(c.t, labtest.AwaitCall(c.Lab, call))
		times = append(times, time.Now())
	}
	call.Stop()
	labtest.NoWrongSource(c.t, c.Lab, call)
	up, down := call.Traces()
	for i, name := range stops {
		outage := func(trace meter.Trace) time.Duration {
			return trace.Between(times[i], times[i+1]).Stats().Outage.Round(time.Millisecond)
		}
		c.t.Logf("%s to %s: outage of %v up and %v down", keyManagement, name, outage(up), outage(down))
	}
}

var reportedBSSID = regexp.MustCompile(`RRM-NEIGHBOR-REP-RECEIVED bssid=(\S+)`)

// awaitNeighbours waits for a neighbour report of just these routers. Hostapd names itself too.
func (c campus) awaitNeighbours(routers ...string) {
	c.t.Helper()
	var want []string
	for _, name := range routers {
		want = append(want, c.radios[name].MAC.String())
	}
	slices.Sort(want)
	c.await(func() error {
		before := len(c.supplicant.Log())
		c.handset.expect([]string{"neighbor_rep_request"}, "OK")
		labtest.Must(c.t, c.Sleep(time.Second/4))
		var got []string
		for _, match := range reportedBSSID.FindAllStringSubmatch(c.supplicant.Log()[before:], -1) {
			got = append(got, match[1])
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("the neighbour report has %v, want %v", got, want)
		}
		return nil
	})
}

// keyPaths says how far the key frames have come.
func (c campus) keyPaths() (text string) {
	for name, r := range c.radios {
		n := c.Node(name)
		filters, _ := r.Run("tc", "-s", "filter", "show", "dev", "lo", "ingress")
		text += fmt.Sprintf("%s sent %d, received %d, and had %d astray:\n%s\n",
			name, n.Count("key_frames_sent"), n.Count("key_frames_received"), n.Count("key_frames_astray"), filters)
	}
	return text
}

// clingAndLearn has the phone stay with a fading annex, and then show west that east is near.
func (c campus) clingAndLearn() {
	call := c.callFromAnnex("FT-PSK")
	defer call.Stop()
	c.awaitNeighbours("annex", "west")
	before := len(c.supplicant.Log())
	c.SetSignal(c.handset.Radio, c.radios["annex"], far)
	c.handset.awaitAssociation(c.radios["west"])
	if log := c.supplicant.Log()[before:]; !c.CameByFastTransition(c.handset.Radio) || strings.Contains(log, "CTRL-EVENT-DISCONNECTED") {
		c.t.Errorf("the phone did not move by a fast transition:\n%s", log)
	}
	c.awaitNeighbours("annex", "west")
	labtest.Must(c.t, c.Sleep(roaming.SurveyInterval)) // for west to hear the phone
	for _, name := range []string{"east", "west"} {
		c.handset.roam(c.radios[name])
		labtest.Must(c.t, labtest.AwaitCall(c.Lab, call))
	}
	c.awaitNeighbours("annex", "west", "east")
}

func TestFastTransitionsNeighboursAndSteering(t *testing.T) {
	c := newCampus(t)
	c.secure("security: wpa3, passphrase: open sesame", "FT/SAE")
	// The slow way goes first, since it is slower still at an access point that remembers the phone.
	c.walk("SAE", "west", "east")
	c.walk("FT-SAE", "west", "east")
	c.secure(fmt.Sprintf("radius: %s, radius_secret: shared", lab.FarAddr), "FT/EAP")
	c.walk("WPA-EAP", "west", "east")
	c.walk("FT-EAP", "west", "east")
	c.secure("passphrase: open sesame", "FT/PSK")
	c.clingAndLearn()
	c.visitVeteran()

	// WPA2 passes no keys, so the hook has taken its filters away.
	if filters, err := c.radios["annex"].Run("tc", "filter", "show", "dev", "lo", "ingress"); filters != "" || err != nil {
		t.Errorf("lo still has %s, %v", filters, err)
	}
}
