package gateway

import (
	"fmt"
	"net/netip"
	"time"

	"smesh/gateway/nat"
	"smesh/gateway/resolver"
	"smesh/shared/control"
)

const resolvConf = "/etc/resolv.conf"

// serveDNS listens at the node's address, in place of any earlier one.
func (s *service) serveDNS() {
	if old := s.dns; old != nil {
		s.running.Go(old.Close) // its queries report to the loop
	}
	upstreams := resolver.FromFile(resolvConf)
	if listed := s.settings.Resolvers; len(listed) > 0 {
		upstreams = func() []netip.AddrPort { return listed }
	}
	var err error
	s.dns, err = resolver.Listen(netip.AddrPortFrom(s.layout.Self, nat.DNSPort), upstreams, func(fault resolver.Fault) {
		s.node.Do(func(time.Time) { s.dnsFault(fault, len(upstreams())) })
	})
	if err == nil {
		s.node.Clear("dns")
	} else {
		s.node.Warn(control.Warning{Name: "dns", Text: err.Error(), Remedy: fmt.Sprintf("stop the program that has port %d", nat.DNSPort)})
	}
}

func (s *service) dnsFault(fault resolver.Fault, upstreams int) {
	switch {
	case fault == resolver.Busy:
		s.refuse(string(fault), 1, "DNS queries are refused because too many are waiting", "check the upstream resolvers, or find the client that floods")
	case fault == resolver.Unanswered && upstreams == 0:
		s.refuse(string(fault), 1, "clients' DNS queries fail because "+resolvConf+" names no server", "set uplink.resolvers")
	default:
		s.node.Count(string(fault))
	}
}
