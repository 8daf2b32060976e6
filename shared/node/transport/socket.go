package transport

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
)

const socketBuffer = 2 << 20

// socket never blocks a sender: a full queue toward one dead neighbour must
// not stop the event loop.
type socket struct {
	file *os.File
	raw  syscall.RawConn
	oob  [128]byte
}

// datagram is what a socket has received.
type datagram struct {
	data []byte
	from netip.AddrPort
	to   netip.Addr
	// index is the interface, and stamp the kernel's time of arrival.
	index int
	stamp time.Duration
}

func openSocket(family, kind, protocol int, prepare func(fd int) error) (*socket, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, err
	}
	kernel.GrowBuffers(fd, socketBuffer)
	// Network control goes ahead of client traffic in queues that care, Wi-Fi's among them.
	const classNetworkControl = 0xc0
	if family == unix.AF_INET6 {
		err = errors.Join(
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, classNetworkControl),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		)
	} else {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, classNetworkControl)
	}
	if err = errors.Join(err, prepare(fd)); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	s := &socket{file: os.NewFile(uintptr(fd), "socket")}
	s.raw, err = s.file.SyscallConn()
	return s, err
}

func (s *socket) close() {
	if s != nil {
		_ = s.file.Close()
	}
}

// envelope is a datagram with its peer's address, which may be of IPv4, and its control messages.
type envelope struct {
	peer      unix.RawSockaddrInet6
	data, oob []byte
}

func (e *envelope) peer4() *unix.RawSockaddrInet4 {
	return (*unix.RawSockaddrInet4)(unsafe.Pointer(&e.peer))
}

// pass is sendmsg or recvmsg, and cuts the slices to what has passed. It does not tell the runtime,
// since it cannot block: that would wake a monitor thread, which costs more than the datagram.
func (e *envelope) pass(call, fd uintptr) error {
	vector := unix.Iovec{Base: unsafe.SliceData(e.data)}
	vector.SetLen(len(e.data))
	header := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.peer)), Namelen: unix.SizeofSockaddrInet6, Iov: &vector, Iovlen: 1, Control: unsafe.SliceData(e.oob)}
	header.SetControllen(len(e.oob))
	size, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(&header)), 0)
	if errno != 0 {
		return errno
	}
	e.data, e.oob = e.data[:size], e.oob[:header.Controllen]
	return nil
}

// send uses from, index and options on IPv6 only.
func (s *socket) send(data []byte, from netip.Addr, index int, to netip.AddrPort, options ...byte) (err error) {
	e, port := envelope{data: data}, addr.NetworkOrder(to.Port())
	if to.Addr().Is4() {
		*e.peer4() = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.Addr().As4(), Port: port}
	} else {
		e.peer = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.Addr().As16(), Port: port, Scope_id: uint32(index)}
		e.oob = append(unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: uint32(index)}), options...)
	}
	if closed := s.raw.Control(func(fd uintptr) { err = e.pass(unix.SYS_SENDMSG, fd) }); closed != nil {
		return closed
	}
	return err
}

// sendTogether hands the kernel several datagrams of one length as one, for it to cut. So no other work can come
// between those of a train. It reports false if they are not such, or if the interface does not allow it.
func (s *socket) sendTogether(datagrams [][]byte, from netip.Addr, index int, to netip.AddrPort) bool {
	if len(datagrams) < 2 || slices.ContainsFunc(datagrams, func(d []byte) bool { return len(d) != len(datagrams[0]) }) {
		return false
	}
	option := make([]byte, unix.CmsgSpace(2))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&option[0])) //nolint:gosec // the kernel's own layout
	header.Level, header.Type = unix.IPPROTO_UDP, unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(option[unix.CmsgLen(0):], uint16(len(datagrams[0])))
	return s.send(slices.Concat(datagrams...), from, index, to, option...) == nil
}

// read returns os.ErrClosed at the end, and unix.EAGAIN when there is nothing
// and it is not to wait. One goroutine reads a socket.
func (s *socket) read(buffer []byte, wait bool) (d datagram, err error) {
	e := envelope{data: buffer, oob: s.oob[:]}
	if s.raw.Read(func(fd uintptr) bool {
		err = e.pass(unix.SYS_RECVMSG, fd)
		return !wait || !errors.Is(err, unix.EAGAIN)
	}) != nil {
		return d, os.ErrClosed
	}
	if err != nil {
		return d, err
	}
	from := netip.AddrFrom16(e.peer.Addr)
	if e.peer.Family == unix.AF_INET {
		from = netip.AddrFrom4(e.peer4().Addr)
	}
	d.data, d.from = e.data, netip.AddrPortFrom(from, addr.NetworkOrder(e.peer.Port))
	messages, _ := unix.ParseSocketControlMessage(e.oob)
	for _, m := range messages {
		switch {
		case m.Header.Level == unix.IPPROTO_IPV6 && len(m.Data) >= unix.SizeofInet6Pktinfo:
			info := (*unix.Inet6Pktinfo)(unsafe.Pointer(&m.Data[0])) //nolint:gosec // the kernel's own layout
			d.to, d.index = netip.AddrFrom16(info.Addr), int(info.Ifindex)
		case m.Header.Level == unix.SOL_SOCKET && len(m.Data) >= int(unsafe.Sizeof(unix.Timespec{})):
			d.stamp = time.Duration((*unix.Timespec)(unsafe.Pointer(&m.Data[0])).Nano()) //nolint:gosec // likewise
		}
	}
	return d, nil
}
