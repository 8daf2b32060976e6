package lab

import (
	"crypto/rand"
	"encoding/base64"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"smesh/cmd/smesh-lab/internal/scenario"
)

// KeyFile returns the path of the node's own copy of the mesh key.
func (n *Node) KeyFile() string { return filepath.Join(n.Dir, "mesh.key") }

// SettingsFile returns the path of the node's settings.
func (n *Node) SettingsFile() string { return filepath.Join(n.Dir, "settings.yaml") }

// StateDir returns the node's state_dir.
func (n *Node) StateDir() string { return filepath.Join(n.Dir, "state") }

// RunDir returns the node's run_dir.
func (n *Node) RunDir() string { return filepath.Join(n.Dir, "run") }

// Configure changes the settings file. A running daemon is not told.
func (n *Node) Configure(changes scenario.Settings) {
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.Copy(n.settings, changes)
	text, err := n.settings.File()
	if err == nil {
		err = os.WriteFile(n.SettingsFile(), text, 0o600)
	}
	n.lab.Check(err)
}

// NewKey returns the text of a key file with a fresh mesh key.
func NewKey() []byte {
	key := make([]byte, 32)
	rand.Read(key)
	return append(base64.StdEncoding.AppendEncode(nil, key), '\n')
}

func (l *Lab) writeSettings() error {
	key := NewKey()
	for _, n := range l.Nodes {
		if err := os.WriteFile(n.KeyFile(), key, 0o600); err != nil {
			return err
		}
		n.settings = n.ownSettings()
		for name, value := range l.Scenario.Settings {
			section, _, _ := strings.Cut(name, ".")
			if n.takes(section) {
				n.settings[name] = value
			}
		}
		n.Configure(n.Spec.Settings)
	}
	return nil
}

// takes reports whether a section of the scenario's settings applies to the node.
func (n *Node) takes(section string) bool {
	switch section {
	case "uplink", "web":
		return n.Uplink != nil
	case "access":
		return n.Access != nil
	}
	return true
}

func (n *Node) ownSettings() scenario.Settings {
	s := scenario.Settings{
		"name":            strconv.Quote(n.Name),
		"state_dir":       n.StateDir(),
		"run_dir":         n.RunDir(),
		"mesh.key_file":   n.KeyFile(),
		"mesh.interfaces": list(n.mesh...),
		"mesh.wired":      list(n.wired...),
	}
	if n.Access != nil {
		s["access.interface"] = AccessInterface
		s["access.mode"] = string(n.lab.Scenario.Mode)
	}
	if n.IsExit() {
		s["uplink.exit"] = "true"
	}
	if n.Uplink != nil {
		s["uplink.interface"] = UplinkInterface
		s["uplink.peers"] = list(n.peers()...)
		s["uplink.check"] = list(FarAddr.String())
		if n.Spec.Uplink.IPv6 {
			s["uplink.check"] = list(FarAddr.String(), FarAddr6.String())
		}
		s["uplink.resolvers"] = list(Resolver.String())
	}
	return s
}

func (n *Node) peers() (addresses []string) {
	named := n.Spec.Uplink.Peers
	for _, other := range n.lab.Gateways() {
		if slices.Contains(named, other.Name) || named == nil && other != n && !other.Spec.Uplink.NAT && !n.IsExit() {
			addresses = append(addresses, other.Uplink.Public().String())
		}
	}
	return addresses
}

func list(items ...string) string {
	if len(items) == 0 {
		return ""
	}
	return `["` + strings.Join(items, `", "`) + `"]`
}
