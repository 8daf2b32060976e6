package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"slices"
	"strings"

	"smesh/shared/config"
)

// What `setup` puts into the settings file.
const (
	backboneRadio = "mesh0"
	accessBridge  = "br-access"
	uciHook       = "/usr/libexec/smesh/uci-radio"
)

// settingsFile returns the node's own settings, and the text that the file is to have. A file
// that somebody has written only gains what it lacks. If it names the backbone's interfaces,
// those are cables or radios of the owner's making, and no other is added.
func (s *setup) settingsFile() (old config.Settings, text string, err error) {
	data, err := os.ReadFile(s.ConfigPath)
	if errors.Is(err, fs.ErrNotExist) {
		old, err = config.Salvage(os.DevNull, config.Agent)
	} else if err == nil {
		old, err = s.directories()
	}
	if err != nil {
		return old, "", err
	}
	lacking := map[string]string{}
	hostName, _ := os.Hostname() // without one, the settings ask for a name
	switch name := cmp.Or(old.Name, hostName); {
	case s.name == name:
	case s.name != "" && name != hostName:
		return old, "", fmt.Errorf("%s names this node %s: change it there, or leave out --name", s.ConfigPath, old.Name)
	case s.name != "":
		lacking["name"] = s.name
	case name == "OpenWrt" && len(old.Mesh.Interfaces) == 0: // as is every other stock router
		if lan, err := net.InterfaceByName("br-lan"); err == nil && len(lan.HardwareAddr) == 6 {
			lacking["name"] = fmt.Sprintf("router-%x", []byte(lan.HardwareAddr[3:]))
		}
	}
	if len(old.Mesh.Interfaces) == 0 {
		lacking["mesh.interfaces"], lacking["backbone.interface"] = backboneRadio, backboneRadio
	}
	if !old.Access.Serves() {
		lacking["access.interface"] = accessBridge
	}
	if old.Radio.Hook == "" {
		lacking["radio.hook"] = uciHook
	}
	if setsNothing(string(data)) {
		text, err = config.Example(config.Agent, lacking)
		return old, text, err
	}
	return old, withSettings(string(data), lacking), nil
}

// withSettings adds settings to a file's text, and leaves the rest as it was written.
func withSettings(text string, settings map[string]string) string {
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		entry := fmt.Sprintf("%s: %q", key, settings[key])
		if rest, inBraces := strings.CutPrefix(text, "{"); inBraces {
			text = "{" + entry + ", " + rest
		} else {
			text = strings.TrimSuffix(text, "\n") + "\n" + entry + "\n"
		}
	}
	return text
}
