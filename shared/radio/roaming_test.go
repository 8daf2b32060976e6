package radio

import (
	"testing"

	"smesh/shared/config"
	"smesh/shared/wire/seal"
)

func TestEachNetworkHasItsOwnTransitionKey(t *testing.T) {
	seen := map[string]bool{}
	for _, mesh := range []seal.Key{{1}, {2}} {
		for _, w := range []config.WiFi{
			{SSID: "a", Passphrase: "one"}, {SSID: "a", Passphrase: "one", Security: config.WPA3},
			{SSID: "a", Passphrase: "two", Security: config.WPA3}, {SSID: "b", Passphrase: "two", Security: config.WPA3},
		} {
			domain, key := Roaming{Key: mesh}.fastTransition(w)
			if seen[key] || len(key) != 64 || len(domain) != 4 || (domain == manualDomain) != (w.Protection() == config.WPA2) {
				t.Errorf("%+v has the domain %s and the key %s", w, domain, key)
			}
			seen[key] = true
			if beside, _ := (Roaming{mesh, true}).fastTransition(w); (beside == "none") == (domain == manualDomain) {
				t.Errorf("beside an old router %+v has the domain %s", w, beside)
			}
		}
	}
}

func TestReleasedSettingsGiveAHookNoNewVariable(t *testing.T) {
	s := config.Defaults()
	s.Access.Interface, s.Radio.SSID = "wlan0", "a"
	if got := variables(s, Roaming{Key: seal.Key{1}}, 11); len(got) != releasedVariables {
		t.Errorf("got %q", got)
	}
}
