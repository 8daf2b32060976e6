package kernel

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// From linux/netfilter/nfnetlink_log.h.
const (
	nfgenSize = 4

	nflogConfig       = unix.NFNL_SUBSYS_ULOG<<8 | 1
	nflogConfigCmd    = 1
	nflogConfigMode   = 2
	nflogConfigQueued = 5
	nflogBind         = 1
	nflogCopyPacket   = 2

	nflogInDevice = 4
	nflogHardware = 8
	nflogPayload  = 9
	nflogPrefix   = 10
)

// Logged is a packet that an nftables rule has copied to us.
type Logged struct {
	Label string
	// From is the sender's MAC, if the packet came in an Ethernet frame.
	From addr.MAC
	// Device is the index of the interface that it came in on, if any.
	Device int
	Packet []byte
}

// Addresses returns the packet's source and destination.
func (l Logged) Addresses() (src, dst netip.Addr) {
	switch p := l.Packet; {
	case len(p) >= 20 && p[0]>>4 == 4:
		return addr.IPv4.Read(p[12:]), addr.IPv4.Read(p[16:])
	case len(p) >= 40 && p[0]>>4 == 6:
		return addr.IPv6.Read(p[8:]), addr.IPv6.Read(p[24:])
	}
	return src, dst
}

// ListenLog passes the first size bytes of each packet of an nflog group to
// take, from another goroutine, until ctx ends. The group is free again when
// the returned function has returned.
func ListenLog(ctx context.Context, group uint16, size uint32, take func(Logged)) (stop func(), err error) {
	conn, err := bindLog(group, size)
	if err != nil {
		return nil, fmt.Errorf("%w nflog group %d (%w): it needs nfnetlink_log (OpenWrt package kmod-nfnetlink-log)", ErrUnsupported, group, err)
	}
	ctx, cancel := context.WithCancel(ctx)
	go receive(ctx, conn, func(messages []netlink.Message, _ error) {
		for _, m := range messages {
			if logged := parseLogged(m.Data); logged.Packet != nil {
				take(logged)
			}
		}
	})
	return func() { cancel(); _ = conn.Close() }, nil
}

func bindLog(group uint16, size uint32) (*netlink.Conn, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	attrs, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: nflogConfigCmd, Data: []byte{nflogBind}},
		{Type: nflogConfigMode, Data: append(binary.BigEndian.AppendUint32(nil, size), nflogCopyPacket, 0)},
		{Type: nflogConfigQueued, Data: binary.BigEndian.AppendUint32(nil, 1)}, // no batching
	})
	if err == nil {
		_, err = conn.Send(netlink.Message{
			Header: netlink.Header{Type: nflogConfig, Flags: netlink.Request | netlink.Acknowledge},
			Data:   append(binary.BigEndian.AppendUint16([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0}, group), attrs...),
		})
	}
	if err == nil {
		_, err = conn.Receive() // the acknowledgement, or already a packet
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { GrowBuffers(int(fd), 4<<20) })
	}
	return conn, nil
}

func parseLogged(data []byte) (l Logged) {
	if len(data) < nfgenSize {
		return l
	}
	attrs := data[nfgenSize:]
	l.Label, l.Packet = strings.TrimRight(string(attribute(attrs, nflogPrefix)), "\x00"), attribute(attrs, nflogPayload)
	if b := attribute(attrs, nflogInDevice); len(b) == 4 {
		l.Device = int(binary.BigEndian.Uint32(b))
	}
	if b := attribute(attrs, nflogHardware); len(b) >= 10 { // length, padding, address
		l.From = addr.MAC(b[4:])
	}
	return l
}
