package wired

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
)

// LinkPort is that of the VXLAN that runs inside WireGuard.
const LinkPort = 4791

const (
	// maxTunnelMTU fits 1500 bytes with IPv6. With IPv4 it leaves room for PPPoE and the like.
	maxTunnelMTU    = 1420
	tunnelOverhead  = 60 // IPv4, UDP, WireGuard
	tunnelOverhead6 = 80
	linkOverhead    = 70 // IPv6, UDP, VXLAN, Ethernet
	minLinkMTU      = 1280
	linkVNI         = 1
	// inheritClass, as VXLAN's TOS, copies the inner packet's.
	inheritClass = 1
)

// linkMTU returns the MTU of the wired links, given the room inside WireGuard.
func linkMTU(room int) int { return max(min(room, maxTunnelMTU)-linkOverhead, minLinkMTU) }

// tunnelMTU fits the uplink with the largest header that any peer needs.
func (l *Links) tunnelMTU() int {
	overhead := tunnelOverhead
	for _, p := range l.peers {
		overhead = max(overhead, p.overhead())
	}
	return linkMTU(l.mesh.Load().uplinkMTU-overhead) + linkOverhead
}

// Inside holds the gateways' addresses inside WireGuard.
var Inside = netip.MustParsePrefix("fd73:6d65:7368::/64")

// tunnelAddress is the one address that a gateway may use inside WireGuard.
func tunnelAddress(id addr.NodeID) netip.Addr {
	a := Inside.Addr().As16()
	binary.BigEndian.PutUint64(a[8:], uint64(id))
	return netip.AddrFrom16(a)
}

// linkMAC is fixed for each gateway, so that nothing needs to be learned.
func linkMAC(id addr.NodeID) net.HardwareAddr {
	mac := binary.BigEndian.AppendUint64(nil, uint64(id))[:6]
	mac[0] = mac[0]&^1 | 2
	return mac
}

// repair brings the devices and their peers to what they should be.
func (l *Links) repair() error {
	l.repaired = time.Now()
	if err := l.repairTunnel(l.tunnelMTU()); err != nil {
		return err
	}
	if e, ok := l.wg.(embedded); ok {
		return errors.Join(l.repairPeers(), l.repairTap(e.link, l.tunnelMTU()-linkOverhead))
	}
	return errors.Join(l.repairLink(l.tunnelMTU()-linkOverhead), l.repairPeers())
}

func (l *Links) repairTunnel(mtu int) error {
	device, err := l.handle.LinkByName(kernel.WireGuardDevice)
	if _, both := l.wg.(embedded); both && err == nil { // wireguard-go ends with either of its devices
		_, err = l.handle.LinkByName(kernel.WireDevice)
	}
	if err != nil || l.wg == nil {
		l.closeWireGuard()
		if l.wg, err = openWireGuard(l.handle, l.private, l.uplink.Port+1, tunnelAddress(l.self)); err != nil {
			return err
		}
		if device, err = l.handle.LinkByName(kernel.WireGuardDevice); err != nil {
			return fmt.Errorf("find %s: %w", kernel.WireGuardDevice, err)
		}
	}
	if err := l.bringUp(device, mtu); err != nil {
		return err
	}
	l.splitter.tunnel.Store(int32(device.Attrs().Index))
	own := &netlink.Addr{IPNet: kernel.IPNet(netip.PrefixFrom(tunnelAddress(l.self), 64)), Flags: unix.IFA_F_NODAD}
	if err := l.handle.AddrAdd(device, own); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("give %s its address: %w; IPv6 must not be disabled for new interfaces", kernel.WireGuardDevice, err)
	}
	return nil
}

func (l *Links) repairPeers() error {
	present, err := l.wg.peers()
	if err != nil {
		return fmt.Errorf("read %s: %w", kernel.WireGuardDevice, err)
	}
	for _, p := range l.peers {
		if _, ok := present[p.Key]; !ok {
			err = errors.Join(err, l.renew(p, p.Endpoint))
		}
		delete(present, p.Key)
	}
	for key := range present {
		err = errors.Join(err, l.wg.remove(key))
	}
	return err
}

func (l *Links) repairTap(link *vxlan, mtu int) error {
	remotes := map[addr.MAC]remote{}
	for id, p := range l.peers {
		remotes[addr.MAC(linkMAC(id))] = remote{tunnelAddress(id), p.Width}
	}
	link.setRemotes(remotes)
	device, err := l.handle.LinkByName(kernel.WireDevice)
	if err == nil && !bytes.Equal(device.Attrs().HardwareAddr, linkMAC(l.self)) {
		err = l.handle.LinkSetHardwareAddr(device, linkMAC(l.self))
	}
	if err != nil {
		return fmt.Errorf("give %s its MAC address: %w", kernel.WireDevice, err)
	}
	return l.bringUp(device, mtu)
}

func (l *Links) repairLink(mtu int) error {
	own := tunnelAddress(l.self).AsSlice()
	device, _ := l.handle.LinkByName(kernel.WireDevice)
	if found, ok := device.(*netlink.Vxlan); !ok || !found.SrcAddr.Equal(own) {
		if device != nil {
			_ = l.handle.LinkDel(device) // adding it says what is wrong
		}
		device = &netlink.Vxlan{
			LinkAttrs: netlink.LinkAttrs{Name: kernel.WireDevice, MTU: mtu, HardwareAddr: linkMAC(l.self), TxQLen: -1},
			VxlanId:   linkVNI, Port: LinkPort, SrcAddr: own, TOS: inheritClass,
		}
		if err := l.handle.LinkAdd(device); err != nil {
			return fmt.Errorf("create %s: %w; load the kernel module vxlan", kernel.WireDevice, err)
		}
	} else if found.TOS != inheritClass { // left by an earlier release
		if err := kernel.SetVxlan(kernel.WireDevice, 0, nl.NewRtAttr(nl.IFLA_VXLAN_TOS, nl.Uint8Attr(inheritClass))); err != nil {
			return fmt.Errorf("make %s keep packets' DSCP: %w", kernel.WireDevice, err)
		}
	}
	// Peers come first: a neighbour solicitation that goes nowhere costs a second.
	return errors.Join(l.repairDestinations(device.Attrs().Index), l.bringUp(device, mtu))
}

// repairDestinations gives each peer its own frames, and all multicast.
func (l *Links) repairDestinations(index int) error {
	type destination struct {
		mac addr.MAC
		to  netip.Addr
	}
	wanted := map[destination]bool{}
	for id := range l.peers {
		wanted[destination{to: tunnelAddress(id)}] = true
		wanted[destination{addr.MAC(linkMAC(id)), tunnelAddress(id)}] = true
	}
	found, err := l.handle.NeighList(index, unix.AF_BRIDGE)
	for _, entry := range found {
		mac, _ := addr.MACFrom(entry.HardwareAddr)
		to, _ := netip.AddrFromSlice(entry.IP)
		if d := (destination{mac, to}); wanted[d] {
			delete(wanted, d)
		} else if to.IsValid() {
			err = errors.Join(err, l.handle.NeighDel(&entry))
		}
	}
	for d := range wanted {
		err = errors.Join(err, l.handle.NeighAppend(&netlink.Neigh{
			LinkIndex: index, Family: unix.AF_BRIDGE, State: netlink.NUD_PERMANENT, Flags: netlink.NTF_SELF,
			HardwareAddr: d.mac.Hardware(), IP: d.to.AsSlice(),
		}))
	}
	if err != nil {
		return fmt.Errorf("set the peers of %s: %w", kernel.WireDevice, err)
	}
	return nil
}

func (l *Links) bringUp(device netlink.Link, mtu int) (err error) {
	if device.Attrs().MTU != mtu {
		err = l.handle.LinkSetMTU(device, mtu)
	}
	if err == nil && device.Attrs().Flags&net.FlagUp == 0 {
		err = l.handle.LinkSetUp(device)
	}
	if err != nil {
		return fmt.Errorf("bring up %s: %w", device.Attrs().Name, err)
	}
	return nil
}
