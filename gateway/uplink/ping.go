package uplink

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
)

// pong is an answer to a check.
type pong struct {
	from, to netip.Addr
	seq      uint16
	// at is the kernel's time of arrival, which a busy daemon does not delay.
	at time.Time
}

type pinger struct {
	family addr.Family
	conn   *net.IPConn
	id     uint16
}

func newPinger(family addr.Family) (*pinger, error) {
	conn, err := net.ListenIP(addr.Pick(family, "ip4:icmp", "ip6:ipv6-icmp"), nil)
	if err != nil {
		return nil, fmt.Errorf("open a socket for the uplink's checks: %w; run as root, or with CAP_NET_RAW", err)
	}
	// receive checks the type as well.
	if family == addr.IPv4 {
		var filter ipv4.ICMPFilter
		filter.SetAll(true)
		filter.Accept(ipv4.ICMPTypeEchoReply)
		_ = ipv4.NewPacketConn(conn).SetICMPFilter(&filter)
	} else {
		var filter ipv6.ICMPFilter
		filter.SetAll(true)
		filter.Accept(ipv6.ICMPTypeEchoReply)
		_ = ipv6.NewPacketConn(conn).SetICMPFilter(&filter)
	}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = kernel.ByUplink("", "", raw)
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1) })
	}
	return &pinger{family, conn, uint16(rand.Uint32())}, nil
}

// send pings through one interface. A failure shows as a missing answer.
func (p *pinger) send(index int, from, to netip.Addr, seq uint16) {
	echo := &icmp.Echo{ID: int(p.id), Seq: int(seq)}
	message, by := icmp.Message{Type: ipv4.ICMPTypeEcho, Body: echo}, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(index)})
	if p.family == addr.IPv6 { // the answer repeats the data, and so tells where it has come to
		message.Type, echo.Data, by = ipv6.ICMPTypeEchoRequest, from.AsSlice(), unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: uint32(index)})
	}
	data, _ := message.Marshal(nil)
	_ = p.conn.SetWriteDeadline(time.Now().Add(busyInterval))
	_, _, _ = p.conn.WriteMsgIP(data, by, &net.IPAddr{IP: to.AsSlice()})
}

// receive passes on answers until the socket is closed.
func (p *pinger) receive(pongs chan<- pong) {
	data, oob := make([]byte, 128), make([]byte, 64)
	for {
		n, oobn, _, from, err := p.conn.ReadMsgIP(data, oob)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		body, reply := data[:n], byte(ipv6.ICMPTypeEchoReply)
		if p.family == addr.IPv4 {
			body, reply = body[min(int(data[0]&0xf)*4, n):], byte(ipv4.ICMPTypeEchoReply)
		}
		if len(body) < 8 || body[0] != reply || binary.BigEndian.Uint16(body[4:]) != p.id {
			continue
		}
		select {
		case pongs <- pong{fromIP(from.IP), fromIP(body[8:]), binary.BigEndian.Uint16(body[6:]), arrival(oob[:oobn])}:
		default:
		}
	}
}

func arrival(oob []byte) time.Time {
	messages, _ := unix.ParseSocketControlMessage(oob)
	for _, m := range messages {
		if m.Header.Type == unix.SO_TIMESTAMPNS && len(m.Data) >= int(unsafe.Sizeof(unix.Timespec{})) {
			return time.Unix((*unix.Timespec)(unsafe.Pointer(&m.Data[0])).Unix())
		}
	}
	return time.Now()
}
