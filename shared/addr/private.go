package addr

import (
	"net/netip"
	"slices"
)

// Private lists the IPv4 ranges that mean something else behind each uplink.
var Private = []netip.Prefix{
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"), netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("169.254.0.0/16"),
}

// Private6 is the same for IPv6: unique local addresses, and those of a link or a site.
var Private6 = []netip.Prefix{netip.MustParsePrefix("fc00::/7"), netip.MustParsePrefix("fe80::/9")}

// Private returns the family's list.
func (f Family) Private() []netip.Prefix { return Pick(f, Private, Private6) }

// IsPrivate reports whether an address is in one of them.
func IsPrivate(a netip.Addr) bool {
	return slices.ContainsFunc(FamilyOf(a).Private(), func(p netip.Prefix) bool { return p.Contains(a) })
}
