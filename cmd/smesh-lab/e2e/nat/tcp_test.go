package nat

import (
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/addr"
)

func dial(ns *netns.Namespace, port uint16, to netip.AddrPort, limit time.Duration) (conn net.Conn, err error) {
	d := net.Dialer{Timeout: limit, LocalAddr: &net.TCPAddr{Port: int(port)}, Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) })
	}}
	err = ns.Do(func() error {
		conn, err = d.Dial("tcp", to.String())
		return err
	})
	return conn, err
}

func (s *site) listen(at netip.Addr) (l net.Listener) {
	s.t.Helper()
	must(s.t, s.Far.Do(func() (err error) {
		l, err = net.Listen("tcp", netip.AddrPortFrom(at, 0).String())
		return err
	}))
	s.OnClose(l.Close)
	return l
}

// connection has both ends, and the client's port on either side of the NAT.
type connection struct {
	near, far net.Conn
	port      uint16
	public    netip.AddrPort
}

func addrOf(a net.Addr) netip.AddrPort { return netip.MustParseAddrPort(a.String()) }

func (s *site) connect(c *lab.Client, port uint16, to net.Listener) connection {
	s.t.Helper()
	near, err := dial(c.Namespace, port, addrOf(to.Addr()), patience)
	must(s.t, err)
	far, err := to.Accept()
	must(s.t, err)
	s.carries(near, far)
	return connection{near, far, port, addrOf(far.RemoteAddr())}
}

func (s *site) carries(a, b net.Conn) {
	s.t.Helper()
	for _, ends := range [][2]net.Conn{{a, b}, {b, a}} {
		s.OnClose(func() error { _ = ends[0].Close(); return nil })
		_, err := io.WriteString(ends[0], "hello")
		must(s.t, err)
		_ = ends[1].SetReadDeadline(time.Now().Add(patience))
		_, err = io.ReadFull(ends[1], make([]byte, 5))
		must(s.t, err)
	}
}

// punch has two sides dial each other. The first one's SYN arrives before the second has sent any.
func (s *site) punch(first *netns.Namespace, firstPort uint16, firstPublic netip.AddrPort, second connection) {
	s.t.Helper()
	var early net.Conn
	dialled := make(chan error, 1)
	go func() {
		var err error
		early, err = dial(first, firstPort, second.public, patience)
		dialled <- err
	}()
	select {
	case err := <-dialled:
		s.t.Fatalf("an unsolicited SYN was answered: %v", err)
	case <-time.After(quiet):
	}
	late, err := dial(s.phone.Namespace, second.port, firstPublic, patience)
	must(s.t, err)
	must(s.t, <-dialled)
	s.carries(early, late)
}

func simultaneousOpen(s *site) func() {
	theirs := s.connect(s.other, 20005, s.listen(s.far))
	ours := s.connect(s.phone, 20005, s.listen(s.far))
	return func() {
		if ours.public == theirs.public {
			s.t.Errorf("two clients share %s", ours.public)
		}
		same(s.t, "what a peer sees", s.connect(s.phone, ours.port, s.listen(s.peerAddr)).public, ours.public)
		s.punch(s.Far.Namespace, 20006, netip.AddrPortFrom(s.far, 20006), ours)
	}
}

func tcpHairpin(s *site) func() {
	theirs, ours := s.connect(s.other, 20007, s.listen(s.far)), s.connect(s.phone, 20008, s.listen(s.far))
	return func() { s.punch(s.other.Namespace, theirs.port, theirs.public, ours) }
}

func errorsEndNothing(s *site) func() {
	c := s.connect(s.phone, 20010, s.listen(s.far))
	return func() {
		far := addrOf(c.far.LocalAddr())
		start := addr.Pick(s.family, []byte{0x45, 3: 40, 8: 60, 9: 6, 11: 0}, []byte{0x60, 5: 20, 6: 6, 7: 60})
		quoted := slices.Concat(start, c.public.Addr().AsSlice(), far.Addr().AsSlice())
		kind := addr.Pick[icmp.Type](s.family, ipv4.ICMPTypeDestinationUnreachable, ipv6.ICMPTypeDestinationUnreachable)
		ports := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, c.public.Port()), far.Port())
		message, _ := (&icmp.Message{Type: kind, Code: addr.Pick(s.family, 1, 3), Body: &icmp.DstUnreach{Data: slices.Concat(quoted, ports, make([]byte, 4))}}).Marshal(nil)
		heard := s.rawICMP(s.phone.Namespace)
		_, err := s.rawICMP(s.Far.Namespace).WriteTo(message, &net.IPAddr{IP: c.public.Addr().AsSlice()})
		must(s.t, err)
		_ = heard.SetReadDeadline(time.Now().Add(patience))
		for buffer := make([]byte, 1500); buffer[0] != message[0] || binary.BigEndian.Uint16(buffer[8+len(quoted):]) != c.port; {
			_, _, err = heard.ReadFrom(buffer)
			must(s.t, err)
		}
		s.carries(c.far, c.near)
	}
}
