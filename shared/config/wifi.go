package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Security is how a Wi-Fi network admits its clients.
type Security string

// The values of radio.security.
const (
	// Unstated follows from the passphrase or RADIUS server. With neither, the radio keeps what it has.
	Unstated   Security = ""
	Open       Security = "open"
	WPA2       Security = "wpa2"
	WPA3       Security = "wpa3"
	Mixed      Security = "mixed"
	Enterprise Security = "enterprise"
)

// WiFi is what the clients of one network need to know to join it.
type WiFi struct {
	SSID         string         `yaml:"ssid"`
	Security     Security       `yaml:"security"`
	Passphrase   Secret         `yaml:"passphrase"`
	Radius       netip.AddrPort `yaml:"radius"`
	RadiusSecret Secret         `yaml:"radius_secret"`
}

// Radio holds the default network's Wi-Fi, and what all the clients' radios share. Hook applies it.
type Radio struct {
	WiFi    `yaml:",inline"`
	Channel int    `yaml:"channel"`
	Country string `yaml:"country"`
	Hook    string `yaml:"hook"`
	// Interfaces are the radios that a hook is to put in the access bridge.
	Interfaces []string `yaml:"interfaces"`
}

// Backbone describes the 802.11s network between the nodes.
type Backbone struct {
	// Interface is empty on a node that leaves its backbone radio to its owner.
	Interface string  `yaml:"interface"`
	Name      string  `yaml:"name"`
	Band      Band    `yaml:"band"`
	Channel   Channel `yaml:"channel"`
	// Key is empty for one that follows from the mesh's first key.
	Key Secret `yaml:"key"`
}

// Band is in GHz, and empty if it is to follow from the channel.
type Band string

// The backbone's bands.
const (
	Band2 Band = "2.4"
	Band5 Band = "5"
)

// Channel is a channel of the backbone. Its number tells its band.
type Channel uint8

// BackboneChannels are those that need no radar detection, the usual ones first.
// A radio has all of a group or none.
var BackboneChannels = [][]Channel{{1, 6, 11}, {36, 40, 44, 48}, {149, 153, 157, 161}, {2, 3, 4, 5}, {7, 8, 9, 10}, {12, 13}, {165}}

// usualChannel is the highest that every country allows.
const usualChannel = 11

// Band returns the channel's band.
func (c Channel) Band() Band {
	if c > 14 {
		return Band5
	}
	return Band2
}

// MHz returns the channel's centre frequency.
func (c Channel) MHz() int {
	if c.Band() == Band5 {
		return 5000 + 5*int(c)
	}
	return 2407 + 5*int(c)
}

func (c Channel) String() string { return strconv.Itoa(int(c)) }

// Home returns the channel that is set, or else the band's default.
func (b Backbone) Home() Channel {
	if b.Band == Band5 {
		return cmp.Or(b.Channel, 36)
	}
	return cmp.Or(b.Channel, usualChannel)
}

// Document returns the mesh-wide settings with which a radio gets on this backbone. They hold its key.
func (b Backbone) Document(country string) string {
	text := fmt.Sprintf("backbone: {name: %s, channel: %d, key: %s}", quote(b.Name), b.Home(), quote(string(b.Key)))
	if country != "" {
		text += "\nradio.country: " + country
	}
	return text
}

// Protection returns the security that is stated, or else the one that the secrets imply.
func (w WiFi) Protection() Security {
	switch {
	case w.Security != Unstated:
		return w.Security
	case w.Radius.IsValid():
		return Enterprise
	case w.Passphrase != "":
		return WPA2
	}
	return Unstated
}

// mistake says what is amiss, and with which of the fields.
func (w WiFi) mistake() (field, text string) {
	switch p := w.Protection(); {
	case p == Open && (w.Passphrase != "" || w.Radius.IsValid()):
		return "security", "found open, which lets anyone in; expected no passphrase or radius beside it"
	case p == Enterprise && !w.Radius.IsValid():
		return "radius", "not set; expected the RADIUS server, which enterprise needs"
	case p == Enterprise && w.RadiusSecret == "":
		return "radius_secret", "not set; expected the secret that the RADIUS server shares"
	case (p == WPA2 || p == WPA3 || p == Mixed) && w.Passphrase == "":
		return "passphrase", "not set; expected one, which " + string(p) + " needs"
	}
	return "", ""
}

func orAuto[T ~string](v T) string { return cmp.Or(string(v), "auto") }

var (
	security = choice(orAuto, Unstated, Open, WPA2, WPA3, Mixed, Enterprise)
	band     = choice(orAuto, "", Band2, Band5)
)

var backboneChannel = kind[Channel]{"0, 1 to 13, 36, 40, 44, 48, 149, 153, 157, 161 or 165, which need no radar detection", func(text string) (Channel, bool) {
	n, err := strconv.ParseUint(text, 10, 8)
	return Channel(n), err == nil && (n == 0 || slices.Contains(slices.Concat(BackboneChannels...), Channel(n)))
}, Channel.String}

var country = kind[string]{"a country's two letters, like DE", func(text string) (string, bool) {
	code := strings.ToUpper(text)
	return code, len(code) == 2 && strings.Trim(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") == ""
}, quote}

var radiusServer = kind[netip.AddrPort]{"an address or address:port", func(text string) (netip.AddrPort, bool) {
	const port = 1812
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.AddrPortFrom(a, port), isUnicast(a)
	}
	if text == "" || text == "off" {
		return netip.AddrPort{}, true
	}
	return resolver.parse(text)
}, formatAddrPort}

func (l *loader) checkWiFi() {
	s := &l.settings
	if field, text := s.Radio.mistake(); text != "" {
		l.complain("radio."+field, "%s", text)
	}
	if b := s.Backbone; b.Band != "" && b.Band != b.Home().Band() {
		l.complain("backbone.channel", "found %d; expected a channel of backbone.band, which is %s GHz", b.Channel, b.Band)
	}
	// With no country a radio may only listen there, so the whole backbone would fall silent.
	if channel := s.Backbone.Home(); channel > usualChannel && s.Radio.Country == "" {
		l.complain("radio.country", "not set; expected one, like DE, as the backbone's channel %d is not allowed everywhere", channel)
	}
}

func (l *loader) checkBackboneRadio() {
	switch s := &l.settings; {
	case s.Backbone.Interface == "":
	case s.Radio.Hook == "":
		l.complain("radio.hook", "not set, although backbone.interface is; expected the program that tunes it")
	case !slices.Contains(s.Mesh.Interfaces, s.Backbone.Interface) || slices.Contains(s.Mesh.Wired, s.Backbone.Interface):
		l.complain("backbone.interface", "found %q; expected one of mesh.interfaces that is not in mesh.wired", s.Backbone.Interface)
	}
}
