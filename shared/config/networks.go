package config

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// DefaultNetwork is the name of the network on access.interface. Its Wi-Fi is that of Radio.
const DefaultNetwork = "default"

// Network is one kind of client, such as guests.
type Network struct {
	Name    string `yaml:"name"`
	Isolate bool   `yaml:"isolate"`
	// Reach names the networks into which its clients may open connections.
	Reach []string `yaml:"reach"`
	// DownMbit and UpMbit cap each client, unless they are zero.
	DownMbit float64 `yaml:"down_mbit"`
	UpMbit   float64 `yaml:"up_mbit"`
	WiFi     `yaml:",inline"`
}

// Port is the interface on which a router serves a network.
type Port struct{ Network, Interface string }

// Ports returns the networks that this node serves, the default one first.
func (a Access) Ports() []Port {
	if a.Interface == "" {
		return a.Networks
	}
	return append([]Port{{DefaultNetwork, a.Interface}}, a.Networks...)
}

// Serves is false on a node with no clients of its own.
func (a Access) Serves() bool { return a.Interface != "" || len(a.Networks) > 0 }

// Setting returns the key that names the interface.
func (p Port) Setting() string {
	if p.Network == DefaultNetwork {
		return "access.interface"
	}
	return "access.networks"
}

// Network finds a network by name. The default one need not be listed. Nor need another,
// until the mesh-wide settings have come.
func (s Settings) Network(name string) (n Network, known bool) {
	for _, listed := range s.Networks {
		if listed.Name == name {
			n, known = listed, true
		}
	}
	if name == DefaultNetwork {
		n.Name, n.WiFi, known = name, s.Radio.WiFi, true
	}
	return n, known
}

// Reaches reports whether a client of one network may open connections to a client of another,
// or of the same. An empty name is the default network's.
func (s Settings) Reaches(from, to string) bool {
	from, to = cmp.Or(from, DefaultNetwork), cmp.Or(to, DefaultNetwork)
	n, known := s.Network(from)
	if from == to {
		return known && !n.Isolate && !s.Access.Isolate
	}
	return slices.Contains(n.Reach, to) && !s.Access.Isolate
}

// ReachDigest tells apart settings that differ in who reaches whom. It is zero
// for those with one network that is open.
func (s Settings) ReachDigest() (digest uint32) {
	for _, n := range s.Networks {
		if n.Name != DefaultNetwork || n.Isolate || len(n.Reach) > 0 {
			digest += crc32.ChecksumIEEE(fmt.Append(nil, n.Name, n.Isolate, slices.Sorted(slices.Values(n.Reach))))
		}
	}
	return digest
}

var networkName = kind[string]{"a name of 1 to 15 letters, digits, - and _", func(text string) (string, bool) {
	name := strings.ToLower(text)
	return name, isPrintable(name, 15) && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}, quote}

func networks(field *[]Network) value {
	return records[Network]{field, "network", func(n *Network) []part {
		return []part{
			{"name", one(&n.Name, networkName), required},
			{"isolate", one(&n.Isolate, boolean), !required},
			{"reach", list(&n.Reach, networkName), !required},
			{"down_mbit", one(&n.DownMbit, lineRate), !required},
			{"up_mbit", one(&n.UpMbit, lineRate), !required},
			{"ssid", one(&n.SSID, optional(ssid)), !required},
			{"security", one(&n.Security, security), !required},
			{"passphrase", passphrase(&n.Passphrase), !required},
			{"radius", one(&n.Radius, radiusServer), !required},
			{"radius_secret", radiusSecret(&n.RadiusSecret), !required},
		}
	}, Network.mistakeAfter}
}

func (n Network) mistakeAfter(earlier []Network) string {
	field, text := n.mistake()
	switch {
	case slices.ContainsFunc(earlier, func(other Network) bool { return other.Name == n.Name }):
		return n.Name + " is listed twice; expected it once"
	case n.Name == DefaultNetwork && n.WiFi != (WiFi{}):
		return "default has Wi-Fi settings; expected them under radio, like radio.ssid"
	case n.SSID != "" && n.Protection() == Unstated:
		return n.Name + " has only an ssid; expected a passphrase, a radius server or `security: open` too"
	case text != "":
		return fmt.Sprintf("%s: %s: %s", n.Name, field, text)
	}
	return ""
}

func (l *loader) checkNetworks() {
	s := &l.settings
	broadcast := map[string]string{s.Radio.SSID: DefaultNetwork}
	for _, n := range s.Networks {
		if other, taken := broadcast[n.SSID]; taken && n.SSID != "" {
			l.complain("networks", "%s has the ssid of %s; expected one of its own", n.Name, other)
		}
		broadcast[n.SSID] = n.Name
		for _, name := range n.Reach {
			if _, known := s.Network(name); !known {
				l.complain("networks", "%s is to reach %s; expected default, or a network of this list", n.Name, name)
			}
		}
	}
}

// ports is the value of access.networks.
type ports struct{ field *[]Port }

func (ports) expects() string { return "`network: interface` pairs" }

func (p ports) show() string {
	shown := make([]string, len(*p.field))
	for i, port := range *p.field {
		shown[i] = quote(port.Network) + ": " + quote(port.Interface)
	}
	return "{" + strings.Join(shown, ", ") + "}"
}

func (p ports) set(node *yaml.Node, complain complaint) {
	if *p.field = nil; node.Kind != yaml.MappingNode {
		complain(node, fmt.Sprintf("found %s; expected %s, like {guest: br-guest}", shape(node), p.expects()))
		return
	}
	for key, content := range pairs(node) {
		name, named := networkName.read(key, complain)
		on, placed := interfaceName.read(content, complain)
		switch {
		case !named || !placed:
		case name == DefaultNetwork:
			complain(key, "found default; expected its interface in access.interface")
		case slices.ContainsFunc(*p.field, func(port Port) bool { return port.Network == name }):
			complain(key, name+" is listed twice; expected it once")
		default:
			*p.field = append(*p.field, Port{name, on})
		}
	}
}
