package doctor

import (
	"fmt"
	"os"
	"strings"
)

const firewallCmd = "firewall-cmd --permanent "

// firewalldScript gathers commands. One may repeat an option, but not mix two.
type firewalldScript struct {
	creations []string
	// starts holds each command up to the name of its option.
	starts []string
	values map[string][]string
}

// firewalldCommands gives each side a zone, as an interface can be in only one,
// and so has to state every opening. The uplink stays in the zone that it has.
func firewalldCommands(openings []opening) []string {
	s := firewalldScript{values: map[string][]string{}}
	for _, o := range openings {
		zone := firewalldZone(o.in)
		s.add("zone", zone, "--change-interface", quote(o.in.name))
		switch {
		case o.protocol == icmpv6 || o.tracking == reply: // firewalld lets these through
		case !o.forwarded() && o.to.IsValid():
			s.add("zone", zone, "--add-rich-rule", richRule(o))
		case !o.forwarded():
			s.add("zone", zone, "--add-port", fmt.Sprintf("%d/%s", o.port, o.protocol))
		case o.in.side == o.out.side:
			s.add("zone", zone, "--add-forward", "")
		case o.to.IsValid():
			s.addPolicy("smesh-in", o, "--add-rich-rule", richRule(o))
		default:
			s.addPolicy("smesh-out", o, "--set-target", "ACCEPT")
		}
	}
	commands := s.creations
	for _, start := range s.starts {
		option := start[strings.LastIndex(start, " "):]
		commands = append(commands, strings.TrimSuffix(start+"="+strings.Join(s.values[start], option+"="), "="))
	}
	return append(commands, "firewall-cmd --reload")
}

func (s *firewalldScript) add(kind, name, option, value string) {
	directory := map[string]string{"zone": "zones", "policy": "policies"}[kind]
	if _, err := os.Stat("/etc/firewalld/" + directory + "/" + name + ".xml"); err != nil && strings.HasPrefix(name, "smesh") {
		s.creations = appendNew(s.creations, firewallCmd+"--new-"+kind+"="+name)
	}
	start := firewallCmd + "--" + kind + "=" + name + " " + option
	s.starts, s.values[start] = appendNew(s.starts, start), appendNew(s.values[start], value)
}

func (s *firewalldScript) addPolicy(name string, o opening, option, value string) {
	s.add("policy", name, "--add-ingress-zone", firewalldZone(o.in))
	s.add("policy", name, "--add-egress-zone", firewalldZone(o.out))
	s.add("policy", name, option, value)
}

func firewalldZone(d device) string {
	if d.side == uplinkSide {
		return "$(firewall-cmd --get-zone-of-interface=" + quote(d.name) + " 2>/dev/null || firewall-cmd --get-default-zone)"
	}
	return []string{backboneSide: "smesh-backbone", clientSide: "smesh-clients", gatewaySide: "smesh-gateways"}[d.side]
}

func richRule(o opening) string {
	family := map[bool]string{true: "ipv4", false: "ipv6"}[o.to.Addr().Is4()]
	return quote("rule family=" + family + when(o.from.IsValid(), "source address=%s", o.from) +
		fmt.Sprintf(" destination address=%s port port=%d protocol=%s accept", o.to, o.port, o.protocol))
}
