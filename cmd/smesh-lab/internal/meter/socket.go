package meter

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// socket is a UDP socket whose arrival times come from the kernel, so that a
// busy meter does not make the mesh look slow.
type socket struct{ *net.UDPConn }

func listen(host Caller, address netip.AddrPort) (*socket, error) {
	var s socket
	if err := host.Do(func() (err error) {
		s.UDPConn, err = net.ListenUDP(addr.Pick(addr.FamilyOf(address.Addr()), "udp4", "udp6"), net.UDPAddrFromAddrPort(address))
		return err
	}); err != nil {
		return nil, err
	}
	if err := errors.Join(s.stampArrivals(), s.SetReadBuffer(4<<20)); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return &s, nil
}

func (s *socket) stampArrivals() error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1) })
	return errors.Join(controlErr, err)
}

func (s *socket) address() netip.AddrPort { return s.LocalAddr().(*net.UDPAddr).AddrPort() }

// send reports no error: a packet that cannot leave shows as lost.
func (s *socket) send(payload []byte, to netip.AddrPort) { _, _ = s.WriteToUDPAddrPort(payload, to) }

// receive passes on packets until the socket is closed.
func (s *socket) receive(heard func(sequence uint32, source netip.AddrPort, at time.Time)) {
	var sequence [4]byte
	control := make([]byte, 64)
	for {
		n, controlLen, _, source, err := s.ReadMsgUDPAddrPort(sequence[:], control)
		if closed(err) {
			return
		}
		if err == nil && n == len(sequence) {
			heard(binary.BigEndian.Uint32(sequence[:]), source, arrival(control[:controlLen]))
		}
	}
}

func arrival(control []byte) time.Time {
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		if m.Header.Type == unix.SO_TIMESTAMPNS_NEW && len(m.Data) >= 16 {
			return time.Unix(int64(binary.NativeEndian.Uint64(m.Data)), int64(binary.NativeEndian.Uint64(m.Data[8:])))
		}
	}
	return time.Now()
}
