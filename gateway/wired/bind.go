package wired

import (
	"encoding/binary"
	"errors"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"

	"smesh/shared/kernel"
)

const (
	// A train is the datagrams that the kernel cuts out of one send, or merges into one read.
	maxTrain      = 64
	maxTrainBytes = 65000

	socketBuffer = 7 << 20
)

// listen opens a port of the uplink for both families.
func listen(port uint16) (*net.UDPConn, syscall.RawConn, error) {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv6unspecified, Port: int(port)})
	if err != nil {
		return nil, nil, err
	}
	raw, _ := socket.SyscallConn() // both fail only for a closed socket
	_ = kernel.ByUplink("", "", raw)
	return socket, raw, nil
}

// bind is wireguard-go's socket. The library's own gives no packet a class, does not answer
// from the address that was dialled, misaddresses a packet for IPv6 that follows one for
// IPv4, and reads only two at a time unless the interface merges them.
type bind struct{ socket atomic.Pointer[net.UDPConn] }

// endpoint is a peer's address, with the one of ours that it has sent to.
type endpoint struct {
	conn.StdNetEndpoint
	source  netip.Addr
	cleared atomic.Bool
}

func (e *endpoint) ClearSrc() { e.cleared.Store(true) }

func (e *endpoint) SrcIP() netip.Addr {
	if e.cleared.Load() {
		return netip.Addr{}
	}
	return e.source
}

func (*bind) ParseEndpoint(text string) (conn.Endpoint, error) {
	at, err := netip.ParseAddrPort(text)
	return &endpoint{StdNetEndpoint: conn.StdNetEndpoint{AddrPort: at}}, err
}

func (*bind) BatchSize() int { return 2 * maxTrain }

// SetMark has nothing to add to listen.
func (*bind) SetMark(uint32) error { return nil }

func (b *bind) Open(port uint16) ([]conn.ReceiveFunc, uint16, error) {
	socket, raw, err := listen(port)
	if err != nil {
		return nil, 0, err
	}
	b.socket.Store(socket)
	_ = raw.Control(func(fd uintptr) { // it works without any of these
		kernel.GrowBuffers(int(fd), socketBuffer)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1)
	})
	r := &receiver{raw: raw, last: &endpoint{}}
	return []conn.ReceiveFunc{r.receive}, socket.LocalAddr().(*net.UDPAddr).AddrPort().Port(), nil
}

func (b *bind) Close() error {
	if socket := b.socket.Swap(nil); socket != nil {
		return socket.Close()
	}
	return nil
}

type receiver struct {
	raw     syscall.RawConn
	control [128]byte
	// train takes each read. The library's many buffers then use only their first page.
	train [math.MaxUint16]byte
	last  *endpoint
}

// receive takes all that waits, while there is room for a whole train.
func (r *receiver) receive(buffers [][]byte, sizes []int, from []conn.Endpoint) (count int, err error) {
	err = r.raw.Read(func(fd uintptr) bool {
		for count+maxTrain <= len(buffers) {
			n, controlSize, _, sender, err := syscall.Recvmsg(int(fd), r.train[:], r.control[:], 0)
			if err != nil {
				return count > 0 || !errors.Is(err, unix.EAGAIN)
			}
			train, size := r.train[:n], r.follow(sender.(*syscall.SockaddrInet6), r.control[:controlSize])
			for ; len(train) > 0 && count < len(buffers); count++ {
				sizes[count], from[count] = copy(buffers[count], train[:min(size, len(train))]), r.last
				train = train[sizes[count]:]
			}
		}
		return true
	})
	return count, err
}

// follow notes who has sent a train, and returns the size of its datagrams.
func (r *receiver) follow(sender *syscall.SockaddrInet6, control []byte) (size int) {
	var dialled netip.Addr
	for size = math.MaxInt; len(control) >= unix.CmsgLen(0); {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if control = rest; err == nil && header.Level == unix.SOL_UDP {
			size = int(binary.NativeEndian.Uint32(data))
		} else if err == nil {
			dialled = netip.AddrFrom16([16]byte(data)).Unmap()
		}
	}
	if at := netip.AddrPortFrom(netip.AddrFrom16(sender.Addr).Unmap(), uint16(sender.Port)); at != r.last.AddrPort || dialled != r.last.SrcIP() {
		r.last = &endpoint{StdNetEndpoint: conn.StdNetEndpoint{AddrPort: at}, source: dialled}
	}
	return size
}

// Send drops what does not fit the socket's queue, as a link would.
func (b *bind) Send(messages [][]byte, peer conn.Endpoint) (err error) {
	socket, to := b.socket.Load(), peer.(*endpoint)
	if socket == nil {
		return net.ErrClosed
	}
	raw, _ := socket.SyscallConn()
	closed := raw.Control(func(fd uintptr) {
		for len(messages) > 0 {
			train := firstTrain(messages)
			if messages = messages[len(train):]; sendTrain(int(fd), train, to.SrcIP(), to.AddrPort) == nil {
				continue
			}
			// The kernel refuses a train that the interface cannot checksum or that needs
			// fragments, and a source that the machine no longer has.
			for one := range slices.Chunk(train, 1) {
				if sendTrain(int(fd), one, to.SrcIP(), to.AddrPort) != nil {
					err = sendTrain(int(fd), one, netip.Addr{}, to.AddrPort)
				}
			}
		}
	})
	return errors.Join(err, closed)
}

// firstTrain returns the messages that can go as one: of one class, and of one size but for a shorter last.
func firstTrain(messages [][]byte) [][]byte {
	size, class, count := len(messages[0]), notedClass(messages[0]), 1
	for most := min(len(messages), maxTrain, maxTrainBytes/size); count < most; count++ {
		if next := messages[count]; len(messages[count-1]) != size || len(next) > size || notedClass(next) != class {
			break
		}
	}
	return messages[:count]
}

func sendTrain(socket int, train [][]byte, from netip.Addr, to netip.AddrPort) error {
	level, classOption := unix.IPPROTO_IP, unix.IP_TOS
	if to.Addr().Is6() {
		level, classOption = unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	}
	control := sourceControl(from)
	if class := notedClass(train[0]); class != 0 {
		control = appendControl(control, level, classOption, binary.NativeEndian.AppendUint32(nil, uint32(class)))
	}
	if len(train) > 1 {
		control = appendControl(control, unix.SOL_UDP, unix.UDP_SEGMENT, binary.NativeEndian.AppendUint16(nil, uint16(len(train[0]))))
	}
	_, err := unix.SendmsgBuffers(socket, train, control, &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}, 0)
	return err
}

// sourceControl is the control message that picks a source address, if one is given.
func sourceControl(from netip.Addr) []byte {
	if !from.IsValid() {
		return nil
	}
	return unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16()})
}

func appendControl(control []byte, level, kind int, data []byte) []byte {
	message := make([]byte, unix.CmsgSpace(len(data)))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	header.Level, header.Type = int32(level), int32(kind)
	header.SetLen(unix.CmsgLen(len(data)))
	copy(message[unix.CmsgLen(0):], data)
	return append(control, message...)
}
