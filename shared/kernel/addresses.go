package kernel

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// Address is an address on an interface.
type Address struct {
	Device string       `json:"device"`
	Prefix netip.Prefix `json:"prefix"`
}

// SetAddress wants an address. It is usable at once, with no duplicate detection.
func (k *Kernel) SetAddress(a Address) { k.addresses.set(a, struct{}{}) }

// DeleteAddress no longer wants an address.
func (k *Kernel) DeleteAddress(a Address) {
	if k.addresses.wants(a) {
		k.addresses.unset(a)
		k.damaged = true // routes from the address go with it
	}
}

// IPNet returns a prefix as netlink takes it.
func IPNet(p netip.Prefix) *net.IPNet {
	if !p.IsValid() {
		return nil
	}
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	a, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(a.Unmap(), bits)
}

func (k *Kernel) addAddress(a Address, _ struct{}) error {
	link, ok := k.links[a.Device]
	if !ok {
		return nil
	}
	if !slices.Contains(k.journal.Addresses, a) {
		k.journal.Addresses, k.journal.changed = append(k.journal.Addresses, a), true
	}
	err := k.handle.AddrAdd(byIndex(link), &netlink.Addr{IPNet: IPNet(a.Prefix), Flags: unix.IFA_F_NODAD})
	return wrap(except(err, unix.EEXIST, unix.ENODEV), "add %s to %s", a.Prefix, a.Device)
}

func (k *Kernel) deleteAddress(a Address) error {
	k.journal.Addresses = slices.DeleteFunc(k.journal.Addresses, func(noted Address) bool { return noted == a })
	k.journal.changed = true
	link, ok := k.links[a.Device]
	if !ok {
		return nil
	}
	err := k.handle.AddrDel(byIndex(link), &netlink.Addr{IPNet: IPNet(a.Prefix)})
	return wrap(except(err, unix.EADDRNOTAVAIL, unix.ENODEV, unix.ENXIO), "remove %s from %s", a.Prefix, a.Device)
}

type neighbourKey struct {
	device  string
	address netip.Addr
}

// SetNeighbour wants a permanent neighbour entry, so that the kernel never asks.
func (k *Kernel) SetNeighbour(device string, a netip.Addr, mac addr.MAC) {
	k.neighbours.set(neighbourKey{device, a}, mac)
}

// DeleteNeighbour no longer wants a neighbour entry.
func (k *Kernel) DeleteNeighbour(device string, a netip.Addr) {
	k.neighbours.unset(neighbourKey{device, a})
}

// Neighbours returns the MACs that the kernel has resolved on a link, by IPv6 address.
func (k *Kernel) Neighbours(device string) (map[netip.Addr]addr.MAC, error) {
	list, err := dump(func() ([]netlink.Neigh, error) { return k.handle.NeighList(k.links[device].Index, unix.AF_INET6) })
	macs := map[netip.Addr]addr.MAC{}
	for _, n := range list {
		a, _ := netip.AddrFromSlice(n.IP)
		macs[a], _ = addr.MACFrom(n.HardwareAddr)
	}
	return macs, wrap(err, "list the neighbours on %s", device)
}

func (k *Kernel) replaceNeighbour(key neighbourKey, mac addr.MAC) error {
	link := k.links[key.device]
	if !link.Up {
		return nil
	}
	err := k.handle.NeighSet(&netlink.Neigh{LinkIndex: link.Index, State: netlink.NUD_PERMANENT, IP: key.address.AsSlice(), HardwareAddr: mac.Hardware()})
	return wrap(err, "set the neighbour entry of %s", key.address)
}

func (k *Kernel) deleteNeighbour(key neighbourKey) error {
	link, ok := k.links[key.device]
	if !ok {
		return nil
	}
	err := k.handle.NeighDel(&netlink.Neigh{LinkIndex: link.Index, IP: key.address.AsSlice()})
	return wrap(except(err, unix.ENOENT, unix.ENODEV), "delete the neighbour entry of %s", key.address)
}

// markNeighbour finds the entry that goes with one of our routes to a
// client on a link. Entries bear no mark, so the routes stand in for one.
func (k *Kernel) markNeighbour(r netlink.Route) {
	if dst := prefixOf(r.Dst); dst.IsSingleIP() && r.Scope == netlink.SCOPE_LINK {
		k.neighbours.touch(neighbourKey{k.linkName(r.LinkIndex), dst.Addr()})
	} else if hop, _ := netip.AddrFromSlice(r.Gw); hop.Is6() && addr.NextHops.Contains(hop) {
		k.neighbours.touch(neighbourKey{k.linkName(r.LinkIndex), hop})
	}
}

func (k *Kernel) linkName(index int) string {
	for name, link := range k.links {
		if link.Index == index {
			return name
		}
	}
	return ""
}
