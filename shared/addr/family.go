package addr

import "net/netip"

// Family is a version of IP. The zero value is IPv4.
type Family uint8

// The families.
const (
	IPv4 Family = iota
	IPv6
)

// FamilyOf returns an address's family.
func FamilyOf(a netip.Addr) Family {
	if a.Is6() {
		return IPv6
	}
	return IPv4
}

// Pick returns the one of two values that is for a family.
func Pick[T any](f Family, ipv4, ipv6 T) T {
	if f == IPv6 {
		return ipv6
	}
	return ipv4
}

func (f Family) String() string { return Pick(f, "IPv4", "IPv6") }

// Has reports whether a is valid and of the family.
func (f Family) Has(a netip.Addr) bool { return a.IsValid() && FamilyOf(a) == f }

// Size is the length of an address in bytes.
func (f Family) Size() int { return Pick(f, 4, 16) }

// Unspecified returns the address that is all zeros.
func (f Family) Unspecified() netip.Addr {
	return Pick(f, netip.IPv4Unspecified(), netip.IPv6Unspecified())
}

// Read returns the address at the start of b.
func (f Family) Read(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b[:f.Size()])
	return a
}
