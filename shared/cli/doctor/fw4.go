package doctor

import (
	"maps"
	"os/exec"
	"slices"
	"strings"
)

// uci holds OpenWrt's settings: the words of each option, by names like network.wan.device.
type uci map[string][]string

// readUCI returns what it can. With nothing, a remedy still names the zone.
func readUCI() uci {
	settings := uci{}
	for _, file := range []string{"firewall", "network"} {
		text, _ := exec.Command("uci", "-q", "show", file).Output()
		for line := range strings.Lines(string(text)) {
			name, value, _ := strings.Cut(line, "=")
			settings[name] = strings.Fields(strings.ReplaceAll(value, "'", ""))
		}
	}
	return settings
}

// fw4Remedy takes our interfaces out of other zones, which see their packets
// first, and has the package's script bring its own zone up to date.
func fw4Remedy(drops []drop, settings uci) (why string, commands []string) {
	var misplaced []string
	for _, d := range drops {
		if zone := fw4Zone(d.path); zone != "" && zone != "smesh" {
			misplaced = appendNew(misplaced, "; "+d.in.name+" is in the zone "+zone+", and must be in smesh alone")
			for _, entry := range settings.entries(zone, d.in.name) {
				commands = appendNew(commands, "uci del_list "+quote(entry))
			}
		}
	}
	if len(commands) > 0 {
		commands = append(commands, "uci commit firewall")
	}
	return strings.Join(misplaced, ""), append(commands, "/usr/libexec/smesh/uci-firewall apply", "service firewall reload")
}

// fw4Zone names the first zone whose chain a packet entered.
func fw4Zone(path []string) string {
	for _, chain := range path {
		if hook, zone, found := strings.Cut(chain, "_"); found && (hook == "input" || hook == "forward") {
			return zone
		}
	}
	return ""
}

// entries returns the list entries that put a device into a zone.
func (u uci) entries(zone, device string) (entries []string) {
	for _, name := range slices.Sorted(maps.Keys(u)) {
		section, found := strings.CutSuffix(name, ".name")
		if !found || !slices.Equal(u[name], []string{zone}) {
			continue
		}
		if slices.Contains(u[section+".device"], device) {
			entries = append(entries, section+".device="+device)
		}
		for _, network := range u[section+".network"] {
			if slices.Contains(u["network."+network+".device"], device) {
				entries = append(entries, section+".network="+network)
			}
		}
	}
	return entries
}
