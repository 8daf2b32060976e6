// Package nat tests the real gateways against RFC 4787, RFC 5382 and RFC 5508.
package nat

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	patience = labtest.Patience
	// quiet is how long something is given to arrive that must not.
	quiet   = 200 * time.Millisecond
	lineMTU = 1492
)

var must = labtest.Must

// site has two clients at a router whose gateway is home, and another island to roam to.
type site struct {
	*lab.Lab
	t            *testing.T
	home, abroad *lab.Node
	phone, other *lab.Client
	family       addr.Family
	// The far end is a STUN server at its first address, and a peer at the second.
	far, peerAddr netip.Addr
}

func inBothFamilies(t *testing.T, test func(*testing.T, addr.Family)) {
	t.Parallel()
	for _, family := range []addr.Family{addr.IPv4, addr.IPv6} {
		t.Run(family.String(), func(t *testing.T) { test(t, family) })
	}
}

func start(t *testing.T, changes ...func(*scenario.Scenario)) *site {
	t.Helper()
	return startIn(t, addr.IPv4, changes...)
}

func startIn(t *testing.T, family addr.Family, changes ...func(*scenario.Scenario)) *site {
	t.Helper()
	s := build(t, family, changes...)
	must(t, s.Start())
	must(t, errors.Join(s.phone.AwaitGatewayIn(family, patience, s.home), s.other.AwaitGatewayIn(family, patience, s.home)))
	return s
}

func build(t *testing.T, family addr.Family, changes ...func(*scenario.Scenario)) *site {
	t.Helper()
	t.Parallel()
	spec := scenario.Scenario{
		NoOffloads: true,
		Nodes: []scenario.Node{
			{Name: "home", Relay: true, Uplink: &scenario.Uplink{MTU: lineMTU, IPv6: family == addr.IPv6}},
			{Name: "router"},
			{Name: "abroad", At: scenario.Point{1000, 0}, Uplink: &scenario.Uplink{IPv6: family == addr.IPv6}},
		},
		Links:   scenario.Chain("home", "router"),
		Clients: []scenario.Client{{Name: "phone"}, {Name: "other"}},
	}
	for _, change := range changes {
		change(&spec)
	}
	l := labtest.Build(t, spec)
	far := l.Far.In(family).Addr()
	must(t, l.Far.AddAddress(lab.UplinkInterface, netip.PrefixFrom(far.Next(), addr.Pick(family, 24, 64))))
	if family == addr.IPv6 { // so that it is not the far end's first choice of source
		_, err := l.Far.Run("ip", "address", "change", far.Next().String()+"/64", "dev", lab.UplinkInterface, "nodad", "preferred_lft", "0")
		must(t, err)
	}
	return &site{l, t, l.Node("home"), l.Node("abroad"), l.Client("phone"), l.Client("other"), family, far, far.Next()}
}

func (s *site) public(gateway *lab.Node) netip.Addr {
	return addr.Pick(s.family, gateway.Uplink.Public(), gateway.Uplink.Public6())
}

func (s *site) address(c *lab.Client) netip.Addr { return c.In(s.family).Addr() }

// socket is a UDP socket, which hears of ICMP errors.
type socket struct {
	*net.UDPConn
	s *site
}

func (s *site) socket(ns *netns.Namespace, at netip.Addr, port uint16) socket {
	s.t.Helper()
	u := socket{s: s}
	must(s.t, ns.Do(func() (err error) {
		u.UDPConn, err = net.ListenUDP(addr.Pick(s.family, "udp4", "udp6"), net.UDPAddrFromAddrPort(netip.AddrPortFrom(at, port)))
		return err
	}))
	s.OnClose(func() error { _ = u.Close(); return nil })
	u.set(unix.IP_RECVERR, unix.IPV6_RECVERR, 1)
	return u
}

func (s *site) client(c *lab.Client, port uint16) socket {
	return s.socket(c.Namespace, s.address(c), port)
}
func (s *site) peer() socket { return s.socket(s.Far.Namespace, s.peerAddr, 0) }

func (u socket) at() netip.AddrPort { return u.LocalAddr().(*net.UDPAddr).AddrPort() }

func (u socket) control(f func(fd int) error) (err error) {
	raw, _ := u.SyscallConn()
	return errors.Join(raw.Control(func(fd uintptr) { err = f(int(fd)) }), err)
}

// set takes the option of either family.
func (u socket) set(option, option6, value int) {
	level, option := addr.Pick(u.s.family, unix.IPPROTO_IP, unix.IPPROTO_IPV6), addr.Pick(u.s.family, option, option6)
	must(u.s.t, u.control(func(fd int) error { return unix.SetsockoptInt(fd, level, option, value) }))
}

// only makes the socket's port a closed one for all but one peer. Close would not do:
// a process that another test is starting can hold a copy of the socket for a moment.
func (u socket) only(peer netip.AddrPort) {
	must(u.s.t, u.control(func(fd int) error {
		if peer.Addr().Is6() {
			return unix.Connect(fd, &unix.SockaddrInet6{Addr: peer.Addr().As16(), Port: int(peer.Port())})
		}
		return unix.Connect(fd, &unix.SockaddrInet4{Addr: peer.Addr().As4(), Port: int(peer.Port())})
	}))
}

func (u socket) send(to netip.AddrPort, size int) []byte {
	u.s.t.Helper()
	data := fmt.Appendf(nil, "%0*d", size, rand.Uint32())
	_, err := u.WriteToUDPAddrPort(data, to)
	must(u.s.t, err)
	return data
}

func (u socket) await(data []byte, limit time.Duration) (netip.AddrPort, error) {
	_ = u.SetReadDeadline(time.Now().Add(limit))
	for buffer := make([]byte, 1<<16); ; {
		if n, from, err := u.ReadFromUDPAddrPort(buffer); err != nil || string(buffer[:n]) == string(data) {
			return from, err
		}
	}
}

// reach sends one datagram, and returns the source that it arrives with. In IPv6 a large
// one is sent again whenever its sender is told of a narrower path.
func (u socket) reach(to netip.AddrPort, receiver socket, size int) netip.AddrPort {
	u.s.t.Helper()
	data, step := u.send(to, size), patience
	if u.s.family == addr.IPv6 && size > 1232 {
		step = quiet
	}
	from, err := receiver.await(data, step)
	for waited := step; err != nil && waited < patience; waited += step {
		if u.drain() {
			data = u.send(to, size)
		}
		from, err = receiver.await(data, step)
	}
	must(u.s.t, err)
	return from
}

// drain reports whether any ICMP error had come.
func (u socket) drain() (told bool) {
	for u.control(func(fd int) error {
		_, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_ERRQUEUE)
		return err
	}) == nil {
		told = true
	}
	return told
}

func (u socket) miss(to netip.AddrPort, receiver socket) {
	u.s.t.Helper()
	if _, err := receiver.await(u.send(to, 10), quiet); !errors.Is(err, os.ErrDeadlineExceeded) {
		u.s.t.Errorf("a datagram from %s to %s: got %v, want silence", u.at(), to, err)
	}
}

// talk returns the address under which a peer sees the socket, and answers there.
func (u socket) talk(peer socket) netip.AddrPort {
	u.s.t.Helper()
	public := u.reach(peer.at(), peer, 10)
	peer.reach(public, u, 10)
	return public
}

func (u socket) stun() netip.AddrPort {
	u.s.t.Helper()
	return u.talk(u.s.socket(u.s.Far.Namespace, u.s.far, 0))
}

// told waits for an ICMP error, and returns the number that comes with it.
func (u socket) told(want syscall.Errno) (info uint32) {
	u.s.t.Helper()
	if _, err := u.await(nil, patience); !errors.Is(err, want) {
		u.s.t.Fatalf("%s was told %v, want %v", u.at(), err, want)
	}
	control := make([]byte, 256)
	must(u.s.t, u.control(func(fd int) error {
		_, _, _, _, err := unix.Recvmsg(fd, make([]byte, 1), control, unix.MSG_ERRQUEUE) //nolint:dogsled // only the control message counts
		return err
	}))
	return binary.NativeEndian.Uint32(control[unix.CmsgLen(0)+8:])
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}
