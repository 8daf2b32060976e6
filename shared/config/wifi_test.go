package config

import (
	"fmt"
	"strings"
	"testing"
)

const router = "mesh: {interfaces: [mesh0]}\naccess:\n  interface: wlan0\n"

func TestWiFiMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"radio: {security: wpa3}":                                       "radio.passphrase: not set",
		"radio: {security: open, passphrase: open sesame}":              "radio.security: found open",
		"radio: {radius: 192.0.2.7}":                                    "radio.radius_secret: not set",
		"radio: {passphrase: '<hidden>'}":                               "expected the secret itself",
		"radio: {country: Germany}":                                     "two letters",
		"backbone: {band: 5}":                                           "radio.country: not set",
		"backbone: {channel: 52}":                                       "no radar detection",
		"backbone: {band: 5, channel: 6}":                               "backbone.channel: found 6",
		"backbone: {interface: mesh0}":                                  "radio.hook: not set",
		"backbone: {interface: wlan1}\nradio: {hook: /h}":               "one of mesh.interfaces",
		"networks: [{name: a}, {name: A}]":                              "a is listed twice",
		"networks: [{name: a, ssid: x}]":                                "a has only an ssid",
		"networks: [{name: default, ssid: x}]":                          "under radio",
		"networks: [{name: a, reach: [b]}]":                             "a is to reach b",
		"networks: [{name: a, ssid: x, security: open}]\nradio.ssid: x": "a has the ssid of default",
		"  networks: {guest: wlan0}":                                    "one job",
		"  networks: [br-guest]":                                        "like {guest: br-guest}",
	} {
		if _, err := Load(save(t, router+text), Agent); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestNoMessageOrListingHoldsASecret(t *testing.T) {
	for _, text := range []string{
		"radio: {passphrase: open sesame, radius: 192.0.2.7, radius_secret: sesame}\nbackbone: {key: sesame seed}",
		"networks: [{name: a, ssid: b, passphrase: open sesame}]",
		"networks: [{name: a, passphrase:sesame123}]",
		"radio: {passphrase: sesame}",
		"networks: [{name: a, passphrase: please open, sesame}]",
		"radio: {passphrase: sesame über alles}",
		"radio: {passphrase: [open sesame]}",
		"radio: {passphrase: *sesame123}",
		"radio: {passphrase: !sesame 12345678}",
		"radio: {passphrase:sesame123}",
		"radio:\n  passphrase=sesame123",
		"backbone:\n\tkey sesame123",
	} {
		shown, err := Effective(save(t, router+text), Agent, nil)
		if err != nil {
			shown = err.Error()
		} else if !strings.Contains(shown, Hidden) {
			t.Errorf("%q: the secret was dropped", text)
		}
		if strings.Contains(shown, "sesame") {
			t.Errorf("%q: got %s", text, shown)
		}
	}
}

func TestNetworksArePrintedAsTheyLoad(t *testing.T) {
	text := router + "  networks: {guest: br-guest}\nnetworks: [{name: guest, isolate: true, reach: default, up_mbit: 2, ssid: 'a, b', security: open}]"
	shown, err := Effective(save(t, text), Agent, nil)
	if err != nil {
		t.Fatal(err)
	}
	s, err := Load(save(t, shown), Agent)
	guest, _ := s.Network("guest")
	if ports := s.Access.Ports(); err != nil || len(ports) != 2 || ports[1] != (Port{"guest", "br-guest"}) ||
		!guest.Isolate || guest.Reach[0] != DefaultNetwork || guest.UpMbit != 2 || guest.WiFi != (WiFi{SSID: "a, b", Security: Open}) {
		t.Errorf("got %+v on %v, %v", guest, ports, err)
	}
}

func TestPassphraseIsChangedAndNothingElse(t *testing.T) {
	const next = `*a "new" one: #1`
	for doc, network := range map[string]string{
		"":                                       DefaultNetwork,
		"# ours\nradio:\ndhcp: {lease_time: 5m}": DefaultNetwork,
		"# ours\nRadio.Passphrase: open sesame":  DefaultNetwork,
		utf16Text("radio: {ssid: 0123}", true):   DefaultNetwork,
		"networks: [{name: a, passphrase: open sesame}]":      "a",
		"networks: [{name: b, security: open}, {name: A}]\n#": "a",
	} {
		edited, err := WithPassphrase([]byte(doc), network, next)
		got, _ := MeshWide(edited).Network(network)
		if err != nil || got.Passphrase != next || strings.Contains(doc, "# ours") != strings.Contains(string(edited), "# ours") {
			t.Errorf("%q became %q, %v", doc, edited, err)
		}
		if diff := fmt.Sprint(CompareMeshWide([]byte(doc), edited)); !strings.Contains(diff, Hidden) || strings.Contains(diff, "sesame") || strings.Contains(diff, "new") {
			t.Errorf("%q: the difference is %s", doc, diff)
		}
	}
	for doc, network := range map[string]string{"": "guest", "radio: {security: open}": DefaultNetwork, "radio: {passphrase: &a open sesame}\nbackbone: {key: *a}": DefaultNetwork} {
		if edited, err := WithPassphrase([]byte(doc), network, next); err == nil {
			t.Errorf("%q became %q", doc, edited)
		}
	}
}
