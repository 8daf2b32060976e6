package wired

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
)

// splitDevice is a TUN device that exists only once a path has proved narrow.
const splitDevice = "smesh-split"

// splitter fragments, inside WireGuard, the packets for peers behind a narrow
// path. A route for each such peer leads to it, so the others' packets stay in
// the kernel. Device and routes end with the daemon.
type splitter struct {
	// socket hands packets to WireGuard's device past routes and conntrack, which would join them again.
	socket *os.File
	tunnel atomic.Int32
	widths atomic.Pointer[map[netip.Addr]int]
	tun    *os.File
}

func openSplitter() (*splitter, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	s := &splitter{socket: os.NewFile(uintptr(fd), "packet")}
	s.widths.Store(&map[netip.Addr]int{})
	return s, nil
}

// send may be called from any goroutine. Like any link, it drops what does not fit its queue.
func (s *splitter) send(packet []byte, width int) {
	raw, err := s.socket.SyscallConn()
	if err != nil {
		return
	}
	protocol := addr.NetworkOrder(unix.ETH_P_IPV6)
	to := &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: int(s.tunnel.Load())}
	_ = raw.Control(func(fd uintptr) {
		for _, fragment := range split(packet, width) {
			_ = unix.Sendto(int(fd), fragment, 0, to)
		}
	})
}

func (s *splitter) forward(tun *os.File) {
	buffer := make([]byte, maxTunnelMTU)
	for {
		n, err := tun.Read(buffer)
		if err != nil {
			return // closed or deleted
		}
		if n < ipv6.HeaderLen {
			continue
		}
		width, narrow := (*s.widths.Load())[netip.AddrFrom16([16]byte(buffer[atDestination:]))]
		if !narrow {
			width = n // its route is about to go
		}
		s.send(buffer[:n], width)
	}
}

func (s *splitter) close() {
	_ = s.socket.Close()
	_ = s.tun.Close() // a nil file says so
}

// repairSplitter routes the peers behind a narrow path to the splitter, and no others.
func (l *Links) repairSplitter() error {
	s, widths := l.splitter, map[netip.Addr]int{}
	for id, p := range l.peers {
		if p.Width >= minWidth {
			widths[tunnelAddress(id)] = p.Width
		}
	}
	if len(widths) == 0 {
		_ = s.tun.Close()
		s.tun = nil
		return nil
	}
	s.widths.Store(&widths)
	device, err := l.handle.LinkByName(splitDevice)
	if err != nil || s.tun == nil {
		_ = s.tun.Close()
		if s.tun, err = openTun(splitDevice, unix.IFF_TUN, nil); err == nil {
			device, err = l.handle.LinkByName(splitDevice)
		}
		if err != nil {
			return fmt.Errorf("%w; a narrow path to another gateway needs the kernel module tun", err)
		}
		go s.forward(s.tun)
	}
	if err := l.bringUp(device, maxTunnelMTU); err != nil {
		return err
	}
	routes, err := l.handle.RouteList(device, unix.AF_INET6)
	routed := map[netip.Addr]bool{}
	for _, route := range routes {
		if route.Dst == nil || !route.Dst.IP.IsPrivate() {
			continue // the kernel's own
		}
		to, _ := netip.AddrFromSlice(route.Dst.IP)
		if routed[to] = true; widths[to] == 0 {
			err = errors.Join(err, l.handle.RouteDel(&route))
		}
	}
	for to := range widths {
		if !routed[to] {
			err = errors.Join(err, l.handle.RouteReplace(&netlink.Route{LinkIndex: device.Attrs().Index, Dst: kernel.IPNet(kernel.Host(to))}))
		}
	}
	if err != nil {
		return fmt.Errorf("set the routes of %s: %w", splitDevice, err)
	}
	return nil
}

// Offsets in an IPv6 header, and the sizes of those that may follow it.
const (
	atLength      = 4
	atNextHeader  = 6
	atHopLimit    = 7
	atSource      = 8
	atDestination = 24

	fragmentHeader = 8
	icmpHeader     = 8
)

func icmpPacket(from, to netip.Addr, kind ipv6.ICMPType, body icmp.MessageBody) []byte {
	message, _ := (&icmp.Message{Type: kind, Body: body}).Marshal(icmp.IPv6PseudoHeader(from.AsSlice(), to.AsSlice())) // our own bodies never fail
	header := [atSource]byte{0: ipv6.Version << 4, atNextHeader: unix.IPPROTO_ICMPV6, atHopLimit: hopLimit}
	binary.BigEndian.PutUint16(header[atLength:], uint16(len(message)))
	return slices.Concat(header[:], from.AsSlice(), to.AsSlice(), message)
}

// split cuts an IPv6 packet into fragments of at most width bytes, which the
// peer's kernel joins. Ours would neither do it for VXLAN, nor go below 1280.
func split(packet []byte, width int) [][]byte {
	if len(packet) <= width {
		return [][]byte{packet}
	}
	header, payload := packet[:ipv6.HeaderLen], packet[ipv6.HeaderLen:]
	id, offset := rand.Uint32(), 0
	var fragments [][]byte
	for part := range slices.Chunk(payload, (width-ipv6.HeaderLen-fragmentHeader)&^7) {
		place := uint16(offset)
		if offset += len(part); offset < len(payload) {
			place |= 1 // more follow
		}
		extension := [fragmentHeader]byte{header[atNextHeader]}
		binary.BigEndian.PutUint16(extension[2:], place)
		binary.BigEndian.PutUint32(extension[4:], id)
		fragment := slices.Concat(header, extension[:], part)
		fragment[atNextHeader] = unix.IPPROTO_FRAGMENT
		binary.BigEndian.PutUint16(fragment[atLength:], uint16(fragmentHeader+len(part)))
		fragments = append(fragments, fragment)
	}
	return fragments
}

// trafficClass returns the DSCP of an IPv6 packet, placed as in IPv4's TOS byte.
func trafficClass(packet []byte) byte {
	if len(packet) < ipv6.HeaderLen {
		return 0
	}
	return (packet[0]<<4 | packet[1]>>4) &^ 3
}
