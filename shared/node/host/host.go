// Package host looks after the machine that a daemon is a guest on: the interface
// through which it is managed, its link-local addresses and its resolver.
package host

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"smesh/shared/config"
)

// Interface is one that the settings name.
type Interface struct{ Setting, Name string }

// Interfaces lists them all.
func Interfaces(s config.Settings) (all []Interface) {
	add := func(setting string, names ...string) {
		for _, name := range names {
			if name != "" {
				all = append(all, Interface{setting, name})
			}
		}
	}
	add("mesh.interfaces", s.Mesh.Interfaces...)
	for _, port := range s.Access.Ports() {
		add(port.Setting(), port.Interface)
	}
	add("access.monitor", s.Access.Monitor)
	add("uplink.interface", s.Uplink.Interface)
	return all
}

// Missing names those that do not exist at present.
func Missing(s config.Settings) error {
	var errs []error
	for _, i := range Interfaces(s) {
		if _, err := net.InterfaceByName(i.Name); err != nil {
			errs = append(errs, fmt.Errorf("%s: there is no interface %q: create it, or name one of %s", i.Setting, i.Name, existing()))
		}
	}
	return errors.Join(errs...)
}

func existing() string {
	var names []string
	all, _ := net.Interfaces() // only for a hint
	for _, i := range all {
		names = append(names, i.Name)
	}
	return strings.Join(names, ", ")
}
