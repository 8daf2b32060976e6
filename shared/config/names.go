package config

import (
	"strings"

	"smesh/shared/wire"
)

// Discovery says what crosses routers by DNS-SD.
type Discovery struct {
	Services []wire.ServiceType `yaml:"services"`
}

var printingAndCasting = []wire.ServiceType{
	"_ipp._tcp", "_ipps._tcp", "_printer._tcp", "_pdl-datastream._tcp", "_uscan._tcp", "_uscans._tcp",
	"_airplay._tcp", "_raop._tcp", "_googlecast._tcp", "_spotify-connect._tcp",
}

// domain leaves room for two labels before it. Clients would not ask DNS for a name in .local.
var domain = kind[string]{"a domain of at most 180 characters that does not end in local, like mesh.internal", func(text string) (string, bool) {
	name := strings.ToLower(strings.TrimPrefix(strings.TrimSuffix(text, "."), "."))
	return name, isHostName(name) && len(name) <= 180 && !strings.HasSuffix(name, ".") && !strings.HasSuffix("."+name, ".local")
}, quote}

// serviceType also takes a type as browsers print it, with .local.
var serviceType = kind[wire.ServiceType]{"a DNS-SD type like _ipp._tcp", func(text string) (wire.ServiceType, bool) {
	name := strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(text), "."), ".local")
	service, protocol, _ := strings.Cut(name, ".")
	return wire.ServiceType(name), isHostName(name) && len(service) > 1 && len(service) <= 20 && service[0] == '_' && (protocol == "_tcp" || protocol == "_udp")
}, word[wire.ServiceType]}

func (l *loader) checkDiscovery() {
	if count := len(l.settings.Discovery.Services); count > wire.MaxServiceTypes {
		l.complain("discovery.services", "found %d types; expected at most %d", count, wire.MaxServiceTypes)
	}
}
