package config

import (
	"slices"
	"strings"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// The UDP ports of the tunnel and of the backbone's messages, which uplink.port
// and the port after it must leave free.
var backbonePorts = []uint16{wire.TunnelPort, wire.ControlPort}

// complain reports a setting that is at odds with another, unless its own
// value was refused already.
func (l *loader) complain(key, format string, args ...any) {
	at, set := l.origins[key]
	if !set {
		at = place{source: l.source}
	}
	if !l.wrong.about(key) {
		l.wrong.add(at, key, format, args...)
	}
}

// checkMeshWide holds the rules between settings that can be mesh-wide.
func (l *loader) checkMeshWide() {
	s := &l.settings
	if h := s.Handoff; h.ActiveInterval > h.IdleInterval && !l.wrong.about("handoff.idle_interval") {
		l.complain("handoff.active_interval", "found %s; expected at most handoff.idle_interval, which is %s",
			formatDuration(h.ActiveInterval), formatDuration(h.IdleInterval))
	}
	l.checkWiFi()
	l.checkNetworks()
	l.checkDiscovery()
	plan, err := addr.NewPlan(s.Mesh.Prefix)
	if err != nil || l.wrong.about("mesh.prefix") {
		return
	}
	for _, lease := range s.DHCP.Fixed {
		if !plan.IsClient(lease.Address) {
			l.wrong.add(l.origins["dhcp.fixed"], "dhcp.fixed", "found %s; expected an address in %s but outside %s, which is for nodes",
				lease.Address, plan.Prefix(), plan.Nodes())
		}
	}
}

// checkLocal holds the rules for one node's own settings.
func (l *loader) checkLocal(role Role) {
	s := &l.settings
	if role == Agent && len(s.Mesh.Interfaces) == 0 {
		l.complain("mesh.interfaces", "not set; expected at least one backbone interface, like [mesh0]")
	}
	if role == Gateway && s.Uplink.Interface == "" {
		l.complain("uplink.interface", "not set; expected the interface that leads to the Internet, like eth0")
	}
	for _, name := range s.Mesh.Wired {
		if !slices.Contains(s.Mesh.Interfaces, name) && !l.wrong.about("mesh.interfaces") {
			l.complain("mesh.wired", "found %q; expected only interfaces that are in mesh.interfaces too", name)
		}
	}
	if m := s.Mesh; m.DeadAfter < m.ProbeInterval && !l.wrong.about("mesh.probe_interval") {
		l.complain("mesh.dead_after", "found %s; expected at least mesh.probe_interval, which is %s",
			formatDuration(m.DeadAfter), formatDuration(m.ProbeInterval))
	}
	for _, port := range backbonePorts {
		if s.Uplink.Port == port || s.Uplink.Port+1 == port {
			l.complain("uplink.port", "found %d; expected it and the next port to be free, but the backbone uses %d", s.Uplink.Port, port)
		}
	}
	l.checkAccess()
	l.checkBackboneRadio()
	l.checkForwards()
	l.checkOneJobEach()
}

// checkAccess catches a router that would turn into a relay by an oversight.
func (l *loader) checkAccess() {
	if _, set := l.origins["access.interface"]; set || l.settings.Access.Serves() || l.wrong.about("access.networks") {
		return
	}
	for _, s := range l.known {
		if at, set := l.origins[s.key]; set && s.needsAccess() && !l.wrong.about("access.interface") {
			l.wrong.add(at, "access.interface", "not set, although %s is; expected the clients' interface, or no access section on a relay", s.key)
		}
	}
}

// needsAccess reports whether the setting has no meaning on a relay.
func (s setting) needsAccess() bool {
	return strings.HasPrefix(s.key, "access.") && s.scope != meshWide
}

func (l *loader) checkOneJobEach() {
	jobs := map[string]string{}
	assign := func(key string, names ...string) {
		for _, name := range names {
			if other := jobs[name]; other != "" {
				l.complain(key, "%q is in %s too; expected each interface to have one job", name, other)
			} else if name != "" {
				jobs[name] = key
			}
		}
	}
	assign("mesh.interfaces", l.settings.Mesh.Interfaces...)
	assign("access.interface", l.settings.Access.Interface)
	for _, port := range l.settings.Access.Networks {
		assign("access.networks", port.Interface)
	}
	assign("radio.interfaces", l.settings.Radio.Interfaces...)
	assign("access.monitor", l.settings.Access.Monitor)
	assign("uplink.interface", l.settings.Uplink.Interface)
}
