package radio

import (
	"fmt"
	"slices"
	"strings"

	"smesh/shared/config"
)

// releasedVariables is the number of those that every hook knows. They come first.
const releasedVariables = 3

// HookVariables returns what a hook is told while the backbone is on the channel of the settings,
// but for the keys of 802.11r.
func HookVariables(s config.Settings) []string { return variables(s, Roaming{}, s.Backbone.Home()) }

// variables tells a hook all that the node's radios are to do, with the backbone on
// the given channel. docs/wifi.md lists them. Those that a released hook does not know
// are left out while they are empty.
func variables(s config.Settings, roaming Roaming, channel config.Channel) []string {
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
		if roaming.applies(network.Protection(), s.Backbone) {
			domain, key := roaming.fastTransition(network.WiFi)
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
