package dataplane

import (
	"net/netip"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
)

// family is what the plane keeps for each of IPv4 and IPv6. A client is known
// there by the first address of what it holds.
type family struct {
	addr.Space
	nft.IP
	table, balance, networks nft.TableID

	leases  map[addr.MAC]netip.Addr
	holders map[netip.Addr]addr.MAC
	vacated [vacantSweeps][]netip.Addr
	layout  layout
	placing placing
	inlets  map[member]bool
}

func newFamily(space addr.Space) *family {
	ip := nft.For(space.Family)
	return &family{
		Space: space, IP: ip,
		table: nft.TableID{Family: ip.TableFamily, Name: "smesh"}, balance: nft.TableID{Family: ip.TableFamily, Name: "smesh_balance"},
		networks: nft.TableID{Family: ip.TableFamily, Name: "smesh_networks"},
		leases:   map[addr.MAC]netip.Addr{}, holders: map[netip.Addr]addr.MAC{},
		placing: placing{served: map[netip.Addr]int{}},
	}
}

func (f *family) is4() bool { return f.Family == addr.IPv4 }
func (f *family) is6() bool { return f.Family == addr.IPv6 }

// address returns a client's, if it has one.
func (f *family) address(view *linkstate.View, mac addr.MAC) (a netip.Addr, ok bool) {
	if lease, leased := view.Lease(mac); leased {
		a = addr.Pick(f.Family, lease.Address, view.Prefix6(lease.Client).Addr())
	}
	return a, a.IsValid()
}

// headers is the length of the IP and TCP headers that an MSS leaves out.
func (f *family) headers() int { return addr.Pick(f.Family, 40, 60) }
