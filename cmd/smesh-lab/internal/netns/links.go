package netns

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Up brings an interface up.
func (ns *Namespace) Up(name string) error { return ns.withLink(name, ns.Netlink.LinkSetUp) }

// AddAddress gives an interface an address.
func (ns *Namespace) AddAddress(name string, address netip.Prefix) error {
	return ns.withLink(name, func(link netlink.Link) error { return ns.Netlink.AddrAdd(link, netlinkAddr(address)) })
}

// RemoveAddress undoes AddAddress.
func (ns *Namespace) RemoveAddress(name string, address netip.Prefix) error {
	return ns.withLink(name, func(link netlink.Link) error { return ns.Netlink.AddrDel(link, netlinkAddr(address)) })
}

// DefaultRoute sets the default route. The next hop need be in no subnet.
func (ns *Namespace) DefaultRoute(name string, via netip.Addr) error {
	return ns.withLink(name, func(link netlink.Link) error {
		return ns.Netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Gw: via.AsSlice(), Flags: int(netlink.FLAG_ONLINK)})
	})
}

// DisableOffloads makes an interface carry packets no larger than its MTU, with
// real checksums, as a wire would.
func (ns *Namespace) DisableOffloads(name string) error {
	_, err := ns.Run("ethtool", "-K", name, "tx", "off", "rx", "off", "tso", "off", "gso", "off", "gro", "off")
	return err
}

// Counter returns the packets counted by a named counter of an ip or inet table.
func (ns *Namespace) Counter(table, name string) (packets int, err error) {
	read := func(family nftables.TableFamily) (nftables.Obj, error) {
		return new(nftables.Conn).GetObject(&nftables.NamedObj{Table: &nftables.Table{Family: family, Name: table}, Name: name, Type: nftables.ObjTypeCounter})
	}
	err = ns.Do(func() error {
		object, err := read(nftables.TableFamilyIPv4)
		if err != nil {
			object, err = read(nftables.TableFamilyINet)
		}
		if err != nil {
			return fmt.Errorf("read the counter %s of table %s: %w", name, table, err)
		}
		if named, ok := object.(*nftables.NamedObj); ok {
			if counter, ok := named.Obj.(*expr.Counter); ok {
				packets = int(counter.Packets)
				return nil
			}
		}
		return fmt.Errorf("%s of table %s is no counter", name, table)
	})
	return packets, err
}

func (ns *Namespace) withLink(name string, use func(netlink.Link) error) error {
	link, err := ns.Netlink.LinkByName(name)
	if err == nil {
		err = use(link)
	}
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	return nil
}

func netlinkAddr(p netip.Prefix) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}, Flags: unix.IFA_F_NODAD}
}
