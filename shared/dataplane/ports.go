package dataplane

import (
	"fmt"
	"hash/crc32"
	"slices"

	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

// Port is where a node serves one network.
type Port struct {
	// Network is as in a claim: empty for the default one.
	Network string
	// Client packets come and go on Device, which is Interface or sits on it.
	Interface, Device string
}

// Ports returns a node's. A relay has none.
func Ports(access config.Access) (all []Port) {
	for _, p := range access.Ports() {
		port := Port{Interface: p.Interface, Device: p.Interface}
		if p.Network != config.DefaultNetwork {
			port.Network = p.Network
		}
		if access.Mode == config.Associated {
			port.Device = virtualGateway(port.Network)
		}
		all = append(all, port)
	}
	return all
}

// virtualGateway names a device after its network, so that no order in the settings matters.
func virtualGateway(network string) string {
	const room = 6 // of an interface's 15 bytes
	switch {
	case network == "":
		return kernel.AccessDevice
	case len(network) > room:
		network = fmt.Sprintf("%06x", crc32.ChecksumIEEE([]byte(network))>>8)
	}
	return kernel.AccessDevice + "-" + network
}

// ClientDevices returns all on which clients' packets come and go: the tunnel, and those of the ports.
func ClientDevices(access config.Access) []string {
	devices := []string{kernel.TunnelDevice}
	for _, port := range Ports(access) {
		devices = append(devices, port.Device)
	}
	return devices
}

// names returns those that prerouting may see. With br_netfilter, a bridge runs
// that hook under its own name, in place of the device above it.
func (p Port) names() []string { return slices.Compact([]string{p.Device, p.Interface}) }

func (p *Plane) serves() bool { return len(p.ports) > 0 }

// deviceOf returns nothing for a network that is not served here.
func (p *Plane) deviceOf(network string) string {
	for _, port := range p.ports {
		if port.Network == network {
			return port.Device
		}
	}
	return ""
}

// onPorts makes a rule for each port's device, as nft.In or nft.Out.
func (p *Plane) onPorts(device nft.Field, then ...nft.Rule) (rules []nft.Rule) {
	for _, port := range p.ports {
		rules = append(rules, nft.Of(device.Named(port.Device), nft.Of(then...)))
	}
	return rules
}

// beneathPorts makes one for what comes in on an interface and has missed the device on it.
func (p *Plane) beneathPorts(then nft.Rule) (rules []nft.Rule) {
	for _, port := range p.ports {
		rules = append(rules, nft.If(port.Device != port.Interface, nft.In.Named(port.Interface), then))
	}
	return rules
}

// when returns the rules if a condition holds.
func when(condition bool, rules []nft.Rule) []nft.Rule {
	if !condition {
		return nil
	}
	return rules
}
