package uplink

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
)

// Fault says why an uplink is not healthy.
type Fault string

// The faults.
const (
	Missing    Fault = "does not exist"
	NoCarrier  Fault = "is down or has no carrier"
	NoAddress  Fault = "has no IPv4 address"
	NoAddress6 Fault = "has no IPv6 address beyond its link"
	NoRoute    Fault = "has no default route in any routing table"
	Dark       Fault = "gets no answer to its checks"
)

// anywhere is looked up to find the default route. It is reserved, so it has no
// route of its own, and nothing is ever sent to it.
func anywhere(f addr.Family) net.IP { return net.ParseIP(addr.Pick(f, "240.0.0.1", "3fff::1")) }

// link is what the kernel says about the uplink.
type link struct {
	index     int
	mtu       int
	addresses []own
	nextHop   netip.Addr
	down, up  uint64 // bytes
	fault     Fault
	// detour says that the main table does not choose it.
	detour bool
}

func (m *Monitor) readLink() link {
	device, err := m.handle.LinkByName(m.settings.Interface)
	if err != nil {
		return link{fault: Missing}
	}
	attrs := device.Attrs()
	l := link{index: attrs.Index, mtu: attrs.MTU, fault: NoRoute}
	if s := attrs.Statistics; s != nil {
		l.down, l.up = s.RxBytes, s.TxBytes
	}
	var source netip.Addr
	var routeMTU int
	if routes, err := m.handle.RouteGet(anywhere(m.family)); err == nil && len(routes) > 0 && routes[0].LinkIndex == l.index && routes[0].Table == unix.RT_TABLE_MAIN {
		l.fault, l.nextHop, source, routeMTU = "", fromIP(routes[0].Gw), fromIP(routes[0].Src), routes[0].MTU
	} else if way, ok := m.elsewhere(l.index); ok {
		l.fault, l.nextHop, source, l.detour = "", way.NextHop, way.Source, true
	}
	// A dump that a change interrupted still holds most addresses.
	addresses, _ := m.handle.AddrList(device, addr.Pick(m.family, unix.AF_INET, unix.AF_INET6))
	if m.family == addr.IPv4 {
		l.takeIPv4(addresses, source)
	} else {
		l.takeIPv6(addresses, m.settings, routeMTU)
	}
	if len(l.addresses) == 0 {
		l.fault = addr.Pick(m.family, NoAddress, NoAddress6)
	}
	if attrs.RawFlags&unix.IFF_LOWER_UP == 0 {
		l.fault = NoCarrier
	}
	return l
}

// takeIPv4 takes the one address that the machine itself would use.
func (l *link) takeIPv4(addresses []netlink.Addr, source netip.Addr) {
	for _, a := range addresses {
		if fromIP(a.IP) == source || l.addresses == nil {
			l.addresses = []own{{Prefix: prefixOf(a)}}
			if a.Peer != nil && !l.nextHop.IsValid() {
				l.nextHop = fromIP(a.Peer.IP)
			}
		}
	}
}

// takeIPv6 leaves out temporary addresses, which would end flows as they expire.
// A routed prefix needs no more than a link-local one.
func (l *link) takeIPv6(addresses []netlink.Addr, settings config.Uplink, routeMTU int) {
	for _, a := range addresses {
		if a.Flags&(unix.IFA_F_TEMPORARY|unix.IFA_F_TENTATIVE) == 0 && (a.IP.IsGlobalUnicast() || settings.IPv6 == config.IPv6Routed) {
			l.addresses = append(l.addresses, own{prefixOf(a), a.Flags&unix.IFA_F_DEPRECATED != 0})
		}
	}
	// A router advertisement can name a lower MTU than the interface's.
	l.mtu = min(cmp.Or(routeMTU, l.mtu), cmp.Or(kernel.IPv6Switch(settings.Interface, "mtu").Number(), l.mtu))
	l.down, l.up = bytesIPv6(settings.Interface)
}

// bytesIPv6 counts IPv6 alone, so that a busy IPv4 is no proof of it.
func bytesIPv6(device string) (down, up uint64) {
	text, _ := os.ReadFile("/proc/thread-self/net/dev_snmp6/" + device) // without counts, only checks prove the line
	for name, count := range map[string]*uint64{"Ip6InOctets": &down, "Ip6OutOctets": &up} {
		_, rest, _ := strings.Cut(string(text), name)
		_, _ = fmt.Sscan(rest, count)
	}
	return down, up
}

func prefixOf(a netlink.Addr) netip.Prefix {
	bits, _ := a.Mask.Size()
	return netip.PrefixFrom(fromIP(a.IP), bits)
}

func fromIP(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}
