package host

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
)

// Takeover refuses settings that would lock the owner out. Only an access interface
// can: on it the machine answers no ARP and takes no connection.
func Takeover(s config.Settings) (err error) {
	for _, port := range s.Access.Ports() {
		err = cmp.Or(err, TakeoverBy(port, s.Mesh.Prefix))
	}
	return err
}

// TakeoverBy is Takeover for one of them.
func TakeoverBy(port config.Port, mesh netip.Prefix) error {
	name := port.Interface
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil // what does not exist is nobody's way in
	}
	why := managed(link, mesh)
	if bridge := Master(link); bridge != nil && why == "" {
		if why = managed(bridge, mesh); why != "" {
			why = "is a port of " + bridge.Attrs().Name + ", which " + why
		}
	}
	if why == "" {
		return nil
	}
	bridge := "access"
	if port.Network != config.DefaultNetwork {
		bridge = strings.ReplaceAll(port.Network[:min(len(port.Network), 12)], "-", "_")
	}
	return fmt.Errorf("%s: %s %s, so this host may be managed through it, and the mesh would lock its owner out: "+
		"make a bridge for clients, with no address (%s), move their radios or ports into it, and name br-%s",
		port.Setting(), name, why, strings.ReplaceAll(bridgeRecipe(), "access", bridge), bridge)
}

// Master returns the device that a link is a port of, or nil.
func Master(link netlink.Link) netlink.Link {
	if index := link.Attrs().MasterIndex; index != 0 {
		if master, err := netlink.LinkByIndex(index); err == nil {
			return master
		}
	}
	return nil
}

func bridgeRecipe() string {
	if _, err := os.Stat("/etc/openwrt_release"); err != nil {
		return "`ip link add br-access up type bridge`, and the same in your network manager"
	}
	return "`uci set network.br_access=device; uci set network.br_access.name=br-access; uci set network.br_access.type=bridge; " +
		"uci set network.br_access.bridge_empty=1; uci set network.access=interface; uci set network.access.device=br-access; " +
		"uci set network.access.proto=none; uci commit network; service network reload`"
}

// Managed says why an interface looks like a way in to this machine, as in "has the
// default route", or nothing. A spare address on a radio or a port is none, while
// nobody is connected to it and the machine has another.
func Managed(name string, mesh netip.Prefix) (why string) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return ""
	}
	return managed(link, mesh)
}

func managed(link netlink.Link, mesh netip.Prefix) (why string) {
	here, elsewhere := ownAddresses(link.Attrs().Index, mesh)
	if len(here) == 0 {
		return ""
	}
	switch _, wayOut, _ := kernel.FindWayOut(new(netlink.Handle), addr.IPv4, link.Attrs().Index); {
	case wayOut:
		return "has the default route"
	case link.Type() == "bridge":
		return "is a bridge with the address " + here[0].String()
	case !elsewhere:
		return "has this host's only address, " + here[0].String()
	case connected(here):
		return "has the address " + here[0].String() + ", with a connection open"
	}
	return ""
}

// ownAddresses leaves out the daemon's, and those that a link gives itself.
func ownAddresses(index int, mesh netip.Prefix) (here []netip.Addr, elsewhere bool) {
	all, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // an interrupted list holds most
	tunnel, none := netlink.LinkByName(kernel.TunnelDevice)
	for _, entry := range all {
		p, _ := netip.ParsePrefix(entry.IPNet.String())
		switch a := p.Addr(); {
		case !a.IsGlobalUnicast() || p.IsSingleIP() && mesh.Contains(a) || none == nil && entry.LinkIndex == tunnel.Attrs().Index:
		case entry.LinkIndex == index:
			here = append(here, a)
		default:
			elsewhere = true
		}
	}
	return here, elsewhere
}

// connected reports whether a TCP connection ends at one of the addresses.
func connected(addresses []netip.Addr) bool {
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		sockets, _ := netlink.SocketDiagTCP(family) // a kernel may lack the module
		for _, s := range sockets {
			local, _ := netip.AddrFromSlice(s.ID.Source)
			if s.State == netlink.TCP_ESTABLISHED && slices.Contains(addresses, local.Unmap()) {
				return true
			}
		}
	}
	return false
}
