package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"smesh/shared/addr"
)

// Transport is a protocol with ports, by its IP protocol number.
type Transport uint8

// The protocols whose ports can be forwarded.
const (
	TCP Transport = 6
	UDP Transport = 17
)

func (t Transport) String() string {
	if t == TCP {
		return "tcp"
	}
	return "udp"
}

// Forward leads a port of the uplink's address to a client. It is for the family of To.
type Forward struct {
	Protocol Transport      `yaml:"protocol"`
	Port     uint16         `yaml:"port"`
	To       netip.AddrPort `yaml:"to"`
}

func (f Forward) String() string { return fmt.Sprintf("%s port %d", f.Protocol, f.Port) }

// forwardTarget leaves the port 0 if the text has none.
var forwardTarget = kind[netip.AddrPort]{`a client's address or address:port, like "10.1.0.1:80"`, func(text string) (netip.AddrPort, bool) {
	to, err := netip.ParseAddrPort(text)
	ok := err == nil && to.Port() != 0
	if a, err := netip.ParseAddr(text); err == nil {
		to, ok = netip.AddrPortFrom(a, 0), true
	}
	return netip.AddrPortFrom(to.Addr().Unmap(), to.Port()), ok && to.Addr().IsGlobalUnicast() && to.Addr().Zone() == ""
}, formatAddrPort}

// forwards is the value of uplink.forward.
type forwards struct{ field *[]Forward }

func (forwards) expects() string { return "a list, each with protocol (tcp or udp), port and to" }

func (f forwards) show() string {
	if len(*f.field) == 0 {
		return "[]"
	}
	var b strings.Builder
	for _, rule := range *f.field {
		fmt.Fprintf(&b, "\n    - {protocol: %s, port: %d, to: %s}", rule.Protocol, rule.Port, formatAddrPort(rule.To))
	}
	return b.String()
}

func (f forwards) set(node *yaml.Node, complain complaint) {
	*f.field = nil
	for _, item := range items(node) {
		if item.Kind != yaml.MappingNode {
			complain(item, fmt.Sprintf("found %s; expected %s", shape(item), f.expects()))
			return
		}
		var rule Forward
		if !readRecord(item, "rule", complain,
			part{"protocol", one(&rule.Protocol, choice(Transport.String, TCP, UDP)), required},
			part{"port", one(&rule.Port, whole[uint16](1, 65535)), required},
			part{"to", one(&rule.To, forwardTarget), required},
		) {
			continue
		}
		if rule.To.Port() == 0 {
			rule.To = netip.AddrPortFrom(rule.To.Addr(), rule.Port)
		}
		if at := slices.IndexFunc(*f.field, rule.clashes); at >= 0 {
			complain(item, fmt.Sprintf("%s is forwarded twice, to %s and to %s; expected one rule for each port", rule, (*f.field)[at].To, rule.To))
		} else {
			*f.field = append(*f.field, rule)
		}
	}
}

func (f Forward) clashes(other Forward) bool {
	return f.Protocol == other.Protocol && f.Port == other.Port && f.To.Addr().Is4() == other.To.Addr().Is4()
}

func (l *loader) checkForwards() {
	const key = "uplink.forward"
	plan, err := addr.NewPlan(l.settings.Mesh.Prefix)
	for _, rule := range l.settings.Uplink.Forward {
		if use := l.settings.ownUse(rule); use != "" {
			l.wrong.add(l.origins[key], key, "%s is the gateway's own, for %s; expected another port", rule, use)
		}
		if to := rule.To.Addr(); to.Is4() && err == nil && !plan.IsClient(to) {
			l.wrong.add(l.origins[key], key, "%s leads to %s; expected a client's address: in %s but outside %s, which is for nodes",
				rule, to, plan.Prefix(), plan.Nodes())
		}
	}
}

// ownUse says what the daemon needs a rule's port for, if anything.
func (s *Settings) ownUse(rule Forward) string {
	switch web := s.Web.Listen; {
	case rule.Protocol == TCP && rule.Port == web.Port() && !web.Addr().IsLoopback():
		return "web.listen"
	case rule.Protocol == TCP:
	case rule.Port == s.Uplink.Port:
		return "uplink.port"
	case rule.Port == s.Uplink.Port+1:
		return "WireGuard, which takes the port after uplink.port"
	case slices.Contains(backbonePorts, rule.Port):
		return "the backbone"
	}
	return ""
}
