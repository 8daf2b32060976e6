package host

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/kernel"
)

// LendLinkLocal gives an IPv6 link-local address to those of the interfaces that have
// none to use yet. Call restore also after an error.
func LendLinkLocal(names []string, a netip.Addr) (restore func(), err error) {
	var undo []func() error
	restore = func() {
		for _, step := range slices.Backward(undo) {
			_ = step() // the interface may have gone
		}
	}
	lent := &netlink.Addr{IPNet: kernel.IPNet(netip.PrefixFrom(a, 64)), Flags: unix.IFA_F_NODAD}
	for _, name := range names {
		link, missing := netlink.LinkByName(name)
		if missing != nil || hasLinkLocal(link) {
			continue
		}
		if off := kernel.IPv6Switch(name, "disable_ipv6"); off.Number() != 0 {
			err, undo = off.Write("0"), append(undo, func() error { return off.Write("1") })
		}
		if err == nil {
			err, undo = netlink.AddrAdd(link, lent), append(undo, func() error { return netlink.AddrDel(link, lent) })
		}
		if err != nil {
			return restore, fmt.Errorf("%s has no IPv6 link-local address, and cannot be given one (%w): run this as root, with an MTU of 1280 or more", name, err)
		}
	}
	return restore, nil
}

func hasLinkLocal(link netlink.Link) bool {
	all, _ := netlink.AddrList(link, netlink.FAMILY_V6) // a second one does no harm
	return slices.ContainsFunc(all, func(a netlink.Addr) bool {
		return a.IP.IsLinkLocalUnicast() && a.Flags&(unix.IFA_F_DADFAILED|unix.IFA_F_TENTATIVE) == 0
	})
}
