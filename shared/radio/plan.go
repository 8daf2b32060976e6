package radio

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"smesh/shared/config"
	"smesh/shared/wire/seal"
)

// releasedVariables is the number of those that every hook knows. They come first.
const releasedVariables = 3

const (
	keyVariable = "FT_KEY"
	// manualDomain is the mobility domain that docs/modes.md gives to radios set up by hand.
	manualDomain = "534d"
)

// HookVariables returns what a hook is told while the backbone is on the channel of the settings,
// but for the keys of 802.11r.
func HookVariables(s config.Settings) []string { return variables(s, seal.Key{}, s.Backbone.Home()) }

// variables tells a hook all that the node's radios are to do, with the backbone on
// the given channel. docs/wifi.md lists them. Those that a released hook does not know
// are left out while they are empty.
func variables(s config.Settings, roamingKey seal.Key, channel config.Channel) []string {
	all := []string{"SMESH_SSID=" + s.Radio.SSID, fmt.Sprint("SMESH_CHANNEL=", s.Radio.Channel), "SMESH_INTERFACE=" + s.Access.Interface}
	add := func(name, value string) {
		if assignment := "SMESH_" + name + "=" + value; value != "" && !slices.Contains(all, assignment) {
			all = append(all, assignment)
		}
	}
	add("COUNTRY", s.Radio.Country)
	add("RADIOS", strings.Join(s.Radio.Interfaces, " "))
	served := 0
	for _, port := range s.Access.Ports() {
		network, _ := s.Network(port.Network)
		var suffix string
		if port.Network != config.DefaultNetwork {
			if network.SSID == "" {
				continue
			}
			served++
			suffix = fmt.Sprint("_", served)
		}
		add("INTERFACE"+suffix, port.Interface)
		add("SSID"+suffix, network.SSID)
		add("SECURITY"+suffix, string(network.Protection()))
		add("PASSPHRASE"+suffix, string(network.Passphrase))
		// With no security stated, a hook that is trusted with the backbone may know of its own.
		if p := network.Protection(); roamingKey != (seal.Key{}) && p != config.Open && (p != config.Unstated || s.Backbone.Interface != "") {
			domain, key := fastTransition(roamingKey, network.WiFi)
			add("MOBILITY_DOMAIN"+suffix, domain)
			add(keyVariable+suffix, key)
		}
		if network.Radius.IsValid() {
			add("RADIUS_ADDRESS"+suffix, network.Radius.Addr().String())
			add("RADIUS_PORT"+suffix, fmt.Sprint(network.Radius.Port()))
			add("RADIUS_SECRET"+suffix, string(network.RadiusSecret))
		}
	}
	if b := s.Backbone; b.Interface != "" {
		add("BACKBONE_INTERFACE", b.Interface)
		add("BACKBONE_NAME", b.Name)
		add("BACKBONE_KEY", string(b.Key))
		add("BACKBONE_BAND", string(channel.Band()))
		add("BACKBONE_CHANNEL", channel.String())
		add("BACKBONE_HOME", b.Home().String())
		add("BACKBONE_MHZ", fmt.Sprint(channel.MHz()))
	}
	return all
}

// fastTransition returns a network's mobility domain and key, in hex. Networks with one key
// would admit each other's clients. And a client fails to roam within a domain whose keys
// do not arrive, so only WPA2, which passes none, shares its domain with older routers.
func fastTransition(roamingKey seal.Key, w config.WiFi) (domain, key string) {
	secret := seal.Derive(roamingKey, fmt.Sprintf("%q %s %q", w.SSID, w.Protection(), string(w.Passphrase)))
	public := seal.Derive(secret, "mobility domain")
	if domain = hex.EncodeToString(public[:2]); w.Protection() == config.WPA2 {
		domain = manualDomain
	}
	return domain, hex.EncodeToString(secret[:])
}

// hideKeys does for the derived keys among the variables what Settings.Redact does for the settings'.
func hideKeys(text string, variables []string) string {
	for _, v := range variables {
		if name, key, _ := strings.Cut(v, "="); strings.HasPrefix(name, "SMESH_"+keyVariable) {
			text = strings.ReplaceAll(text, key, config.Hidden)
		}
	}
	return text
}
