package doctor

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/node/host"
)

const (
	// ipv6MinMTU is the least on which the kernel gives a link its link-local address.
	ipv6MinMTU = 1280
	// fullMTU carries a client's 1500 bytes and the tunnel's 36 in one piece.
	fullMTU = 1536
	// wireOverhead is what WireGuard and the tunnels add on an uplink, at most.
	wireOverhead = 120
)

func (e *exam) interfaces() {
	for _, name := range e.Mesh.Interfaces {
		e.checkLink("mesh.interfaces", name, e.checkBare)
	}
	for _, port := range e.Access.Ports() {
		if err := host.TakeoverBy(port, e.Mesh.Prefix); err != nil {
			e.report(Fail, err.Error(), "name an interface that only clients use in "+port.Setting())
		} else {
			e.checkLink(port.Setting(), port.Interface, e.checkBare)
		}
	}
	e.checkLink("access.monitor", e.Access.Monitor, func(netlink.Link) {})
	e.checkLink("uplink.interface", e.Uplink.Interface, e.checkUplink)
}

func (e *exam) checkLink(setting, name string, more func(netlink.Link)) {
	if name == "" {
		return
	}
	link, err := netlink.LinkByName(name)
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing {
		e.report(Fail, fmt.Sprintf("%s (%s) does not exist", name, setting), "correct the name, which `ip link` lists, or create the interface")
		return
	}
	if err != nil {
		e.unable("look at "+name, err)
		return
	}
	before := len(e.findings)
	switch attrs := link.Attrs(); {
	case attrs.Flags&net.FlagUp == 0:
		e.prescribe(Fail, name+" is down", "ip link set "+quote(name)+" up")
	case attrs.Flags&net.FlagRunning == 0:
		e.report(Warn, name+" has no carrier", "plug its cable in, or start its Wi-Fi network")
	}
	if master, err := netlink.LinkByIndex(link.Attrs().MasterIndex); link.Attrs().MasterIndex != 0 && err == nil {
		bridge := master.Attrs().Name
		remedy := fmt.Sprintf("name %s in %s, or take the port out of it", bridge, setting)
		if why := host.Managed(bridge, e.Mesh.Prefix); why != "" {
			remedy = fmt.Sprintf("take the port out of %s, which %s and must be left to this machine", bridge, why)
		}
		e.report(Fail, fmt.Sprintf("%s is a port of %s, which takes its frames", name, bridge), remedy)
	}
	more(link)
	if len(e.findings) == before {
		e.ok("%s (%s) is up", name, setting)
	}
}

// foreignAddresses returns the link's IPv4 addresses that are not the daemon's,
// which are single addresses in the mesh prefix.
func (e *exam) foreignAddresses(link netlink.Link) (found []string) {
	addresses, err := netlink.AddrList(link, netlink.FAMILY_V4)
	if err != nil {
		e.unable("list the addresses of "+link.Attrs().Name, err)
	}
	for _, a := range addresses {
		if p, err := netip.ParsePrefix(a.IPNet.String()); err == nil && (!p.IsSingleIP() || !e.Mesh.Prefix.Contains(p.Addr())) {
			found = append(found, p.String())
		}
	}
	return found
}

func (e *exam) checkBare(link netlink.Link) {
	name := link.Attrs().Name
	if host.Managed(name, e.Mesh.Prefix) != "" {
		return // its owner needs the address
	}
	for _, a := range e.foreignAddresses(link) {
		e.report(Warn, fmt.Sprintf("%s has the address %s, and needs none", name, a),
			"have the network manager leave it without one (OpenWrt: proto none)")
	}
}

func (e *exam) checkUplink(link netlink.Link) {
	name := link.Attrs().Name
	e.checkUplinkIPv6(link)
	remedy := "connect " + name + " to the Internet, or correct uplink.interface"
	if len(e.foreignAddresses(link)) == 0 {
		e.report(Fail, name+" has no IPv4 address", remedy)
		return
	}
	if _, found, err := kernel.FindWayOut(new(netlink.Handle), addr.IPv4, link.Attrs().Index); err != nil {
		e.unable("list the routes", err)
	} else if !found {
		e.report(Fail, name+" has no default route", remedy)
	}
}

// checkUplinkIPv6 finds fault with an uplink that lacks it only if the settings count on it.
func (e *exam) checkUplinkIPv6(link netlink.Link) {
	if e.Mesh.Prefix6.Off || e.Uplink.IPv6 == config.IPv6Off {
		return
	}
	name, routed := link.Attrs().Name, e.Uplink.IPv6 == config.IPv6Routed
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_V6) // none is none
	global := slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.IsGlobalUnicast() })
	switch _, found, err := kernel.FindWayOut(new(netlink.Handle), addr.IPv6, link.Attrs().Index); {
	case err != nil:
		e.unable("list the IPv6 routes", err)
	case routed && !e.Mesh.Prefix6.Network.IsValid():
		e.report(Warn, "uplink.ipv6 is routed, but this file names no mesh.prefix6, and no provider routes the mesh's own choice",
			"write or publish the provider's prefix as mesh.prefix6, or set uplink.ipv6 to nat")
	case found && (global || routed):
		e.ok("%s has IPv6 for clients (%s)", name, e.Uplink.IPv6)
	case routed || len(e.Uplink.Checked(netip.Addr.Is6)) > 0:
		e.report(Warn, name+" lacks an IPv6 address or default route, so clients' IPv6 does not leave here", "have the network manager bring IPv6 up on it, or set uplink.ipv6 to off")
	default:
		e.ok("%s has no IPv6: clients get it from another gateway, or use IPv4", name)
	}
}

func (e *exam) mtus() {
	for _, name := range e.Mesh.Interfaces {
		raise := fmt.Sprintf("ip link set %s mtu %d", quote(name), fullMTU)
		switch mtu := mtuOf(name); {
		case mtu == 0:
		case mtu < ipv6MinMTU:
			e.prescribe(Fail, fmt.Sprintf("%s has MTU %d, and IPv6 needs %d; raise it on its neighbours too", name, mtu, ipv6MinMTU), raise)
		case mtu < fullMTU:
			e.prescribe(Warn, fmt.Sprintf("%s has MTU %d: it works, but full-size packets other than TCP travel in fragments; raise it on its neighbours too", name, mtu), raise)
		default:
			e.ok("%s has MTU %d", name, mtu)
		}
	}
	for _, port := range e.Access.Ports() {
		e.checkMTU(port.Interface, 1500, "clients that ignore DHCP's MTU option send 1500 bytes")
	}
	e.checkMTU(e.Uplink.Interface, ipv6MinMTU+wireOverhead, "packets between gateways travel in fragments")
}

func (e *exam) checkMTU(name string, least int, otherwise string) {
	switch mtu := mtuOf(name); {
	case mtu == 0:
	case mtu < least:
		e.prescribe(Warn, fmt.Sprintf("%s has MTU %d: %s; raise it if the link allows", name, mtu, otherwise), fmt.Sprintf("ip link set %s mtu %d", quote(name), least))
	default:
		e.ok("%s has MTU %d", name, mtu)
	}
}

// mtuOf returns 0 for a missing interface, which another check reports.
func mtuOf(name string) int {
	if link, err := net.InterfaceByName(name); err == nil {
		return link.MTU
	}
	return 0
}
