package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// Link is an interface as last seen.
type Link struct {
	Index int
	MTU   int
	MAC   addr.MAC
	// Up says that it is switched on, and Running that it has carrier too.
	Up, Running bool
	// Parent is the index of the interface beneath, and Master of the bridge above.
	Parent, Master int
}

// Device is an interface of ours, which is created when missing and kept up.
type Device struct {
	Name string
	MTU  int
	// Parent names the interface that it sits on, if any.
	Parent string
	// Create makes the device, down. It gets the parent's index.
	Create func(h *netlink.Handle, parent int) error
	// Needs names the kernel feature, for the message when Create fails.
	Needs string
}

// ErrUnsupported marks the lack of a kernel feature, which no retry will mend.
var ErrUnsupported = errors.New("the kernel refuses")

// Link returns an interface, if it exists.
func (k *Kernel) Link(name string) (Link, bool) {
	l, ok := k.links[name]
	return l, ok
}

// SetDevice wants a device to exist.
func (k *Kernel) SetDevice(d Device) {
	k.devices = append(slices.DeleteFunc(k.devices, func(old Device) bool { return old.Name == d.Name }), d)
	k.devicesStale = true
}

// Tunnel is the device that carries client packets between nodes. Routes give
// it each packet's destination.
func Tunnel() Device {
	return Device{Name: TunnelDevice, MTU: 1500, Needs: "VXLAN-GPE (module vxlan, OpenWrt package kmod-vxlan)",
		Create: func(*netlink.Handle, int) error {
			return SetVxlan(TunnelDevice, unix.NLM_F_CREATE|unix.NLM_F_EXCL,
				nl.NewRtAttr(unix.IFLA_VXLAN_COLLECT_METADATA, []byte{1}),
				nl.NewRtAttr(unix.IFLA_VXLAN_LEARNING, []byte{0}),
				nl.NewRtAttr(unix.IFLA_VXLAN_GPE, nil),
				nl.NewRtAttr(unix.IFLA_VXLAN_PORT, binary.BigEndian.AppendUint16(nil, wire.TunnelPort)),
				nl.NewRtAttr(unix.IFLA_VXLAN_PORT_RANGE, binary.BigEndian.AppendUint32(nil, wire.TunnelSourceLow<<16|wire.TunnelSourceHigh)))
		}}
}

// SetVxlan makes or changes a VXLAN device with just these attributes. The library
// has no field for GPE, and sends all others, most of which the kernel refuses to change.
func SetVxlan(name string, flags int, attributes ...*nl.RtAttr) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(nl.IFLA_INFO_KIND, nl.NonZeroTerminated("vxlan"))
	data := info.AddRtAttr(nl.IFLA_INFO_DATA, nil)
	for _, a := range attributes {
		data.AddChild(a)
	}
	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, flags|unix.NLM_F_ACK)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	request.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(name)))
	request.AddData(info)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// VirtualGateway is the device that takes frames for the virtual gateway MAC. Its name starts with AccessDevice.
func VirtualGateway(name, parent string) Device {
	return Device{Name: name, Parent: parent, Needs: "macvlan (OpenWrt package kmod-macvlan)",
		Create: func(h *netlink.Handle, parent int) error {
			attrs := netlink.NewLinkAttrs()
			attrs.Name, attrs.ParentIndex, attrs.HardwareAddr = name, parent, addr.VirtualGateway.Hardware()
			if err := h.LinkAdd(&netlink.Macvlan{LinkAttrs: attrs, Mode: netlink.MACVLAN_MODE_PRIVATE}); err != nil {
				return err
			}
			if link, err := h.LinkByIndex(parent); err != nil || link.Type() != "bridge" {
				return err
			}
			return h.NeighSet(bridgeEntry(parent))
		}}
}

// bridgeEntry makes the virtual MAC a bridge's own. A bridge would otherwise
// flood all that clients send to every port, and hide it from conntrack.
func bridgeEntry(bridge int) *netlink.Neigh {
	return &netlink.Neigh{
		Family: unix.AF_BRIDGE, LinkIndex: bridge, Flags: netlink.NTF_SELF, State: netlink.NUD_PERMANENT,
		HardwareAddr: addr.VirtualGateway.Hardware(),
	}
}

// readLinks reports whether anything differs from the last reading.
func (k *Kernel) readLinks() (bool, error) {
	list, err := dump(k.handle.LinkList)
	if err != nil {
		return false, wrap(err, "list interfaces")
	}
	links := map[string]Link{}
	for _, link := range list {
		a := link.Attrs()
		mac, _ := addr.MACFrom(a.HardwareAddr)
		links[a.Name] = Link{
			Index: a.Index, MTU: a.MTU, MAC: mac, Parent: a.ParentIndex, Master: a.MasterIndex,
			Up: a.Flags&net.FlagUp != 0, Running: a.RawFlags&unix.IFF_LOWER_UP != 0,
		}
	}
	changed := !maps.Equal(links, k.links)
	for name, link := range links {
		if k.links[name].Index != link.Index {
			k.journal.rename(k.linkName(link.Index), name)
		}
	}
	k.links = links
	return changed, nil
}

// dump repeats a listing that a concurrent change has interrupted.
func dump[T any](list func() ([]T, error)) (all []T, err error) {
	for range 5 {
		if all, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

func byIndex(l Link) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: l.Index}}
}

func (k *Kernel) applyDevices() error {
	changed, err := k.readLinks()
	k.damaged = k.damaged || changed
	errs := []error{err}
	for name, link := range k.links {
		if strings.HasPrefix(name, AccessDevice) && k.isLeftOver(name, link) {
			errs = append(errs, k.deleteDevice(name))
		}
	}
	for _, d := range k.devices {
		errs = append(errs, k.applyDevice(d))
	}
	return errors.Join(errs...)
}

// isLeftOver is for a virtual gateway of an earlier run. One that is in another's way cannot wait for Adopt.
func (k *Kernel) isLeftOver(name string, link Link) bool {
	for _, d := range k.devices {
		if d.Parent != "" && k.links[d.Parent].Index == link.Parent {
			return d.Name != name
		}
	}
	return k.adopted
}

func (k *Kernel) applyDevice(d Device) error {
	parent, ok := k.links[d.Parent]
	if !ok && d.Parent != "" {
		return k.deleteDevice(d.Name) // its parent may live on under another name
	}
	link, exists := k.links[d.Name]
	if exists && d.Parent != "" && link.Parent != parent.Index {
		if err := k.deleteDevice(d.Name); err != nil {
			return err
		}
		exists = false
	}
	if exists && link.Up && (d.MTU == 0 || link.MTU == d.MTU) {
		return nil
	}
	k.damaged = true // whatever hung on the device has gone with it
	if !exists {
		if err := d.Create(k.handle, parent.Index); err != nil {
			return fmt.Errorf("%w to create %s (%w): it needs %s", ErrUnsupported, d.Name, err, d.Needs)
		}
		if _, err := k.readLinks(); err != nil {
			return err
		}
		link = k.links[d.Name]
	}
	if d.Name == TunnelDevice && !k.adopted {
		return nil // it stays down until the rules are in
	}
	var err error
	if d.MTU != 0 {
		err = k.handle.LinkSetMTU(byIndex(link), d.MTU)
	}
	if err = errors.Join(err, k.handle.LinkSetUp(byIndex(link))); err == nil {
		_, err = k.readLinks()
	}
	return wrap(err, "bring up %s", d.Name)
}

func (k *Kernel) deleteDevice(name string) error {
	link, ok := k.links[name]
	if !ok {
		return nil
	}
	delete(k.links, name)
	if strings.HasPrefix(name, AccessDevice) {
		_ = k.handle.NeighDel(bridgeEntry(link.Parent)) // there is none unless that is a bridge
	}
	return wrap(except(k.handle.LinkDel(byIndex(link)), unix.ENODEV), "delete %s", name)
}
