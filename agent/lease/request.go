package lease

import (
	"cmp"
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// RequestKind says what a DHCP client wants.
type RequestKind uint8

// The kinds of request.
const (
	// Discover asks for an offer, and Commit for a lease at once (rapid commit).
	Discover RequestKind = iota
	Commit
	// Confirm asks for Address, and for no other.
	Confirm
	Decline
	Release
	// Solicit is no DHCP message. It shows a station with no lease, which speaks IPv6 from Address.
	Solicit
)

// Request is a DHCP message, as far as leases are concerned.
type Request struct {
	Kind RequestKind
	// MAC is the station's, from the frame. Device and ID are as in wire.Client.
	MAC        addr.MAC
	Device, ID uint32
	XID        uint32
	Address    netip.Addr
	Name       string
	// Network is that of the interface on which it came.
	Network string
	// Renewing says that the client is using Address.
	Renewing bool
	// Direct says that the frame was addressed to this router alone.
	Direct bool
	// Answer is called at most once, perhaps later: with the client's address,
	// or with the zero value for a refusal.
	Answer func(netip.Addr)
}

// Grant fills in the lease that a request is about, unless no address is free. It has
// the client's fixed address, the one it has, the one it asks for if that could have
// come from us, or its first free hash.
func (b *Book) Grant(l wire.Client, r Request) (wire.Client, bool) {
	var first []netip.Addr
	granted := wire.Client{MAC: l.MAC, Behind: l.Behind, Device: r.Device, ID: r.ID, Name: r.Name, Network: r.Network}
	if r.Kind == Solicit {
		granted.Only6, granted.Idle, granted.Subnet = r.Address, r.Address.IsLinkLocalUnicast(), b.plan.SubnetOf(r.Address)
	}
	if f, ok := b.fixed[l.MAC]; ok {
		first, granted.Name = append(first, f.Address), cmp.Or(f.Name, r.Name)
	}
	if held, ok := b.view.Lease(l.MAC); ok {
		if granted.Name = cmp.Or(granted.Name, held.Name); !held.Static && !held.Only6.IsValid() {
			first = append(first, held.Address)
		}
		if r.Renewing && held.ID != 0 {
			granted.Device, granted.ID = held.Device, held.ID
		}
	}
	hashed := b.hashed(r.MAC)
	if slices.Contains(hashed, r.Address) {
		first = append(first, r.Address)
	}
	if l.MAC != r.MAC { // so that its address does not depend on who came first
		first = append(first, hashed[1+(r.Device^r.ID)%(attempts-1):]...)
	}
	var ok bool
	granted.Address, ok = b.firstFree(l.MAC, append(first, hashed...))
	return granted, ok
}

// After returns the address for a client that has declined its own.
func (b *Book) After(declined wire.Client) (netip.Addr, bool) {
	hashed := b.hashed(declined.Station())
	at := slices.Index(hashed, declined.Address)
	return b.firstFree(declined.MAC, slices.Concat(hashed[at+1:], hashed[:max(at, 0)]))
}
