package nat

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/addr"
)

func udpMapping(s *site) func() {
	u := s.client(s.phone, 20001)
	public := u.stun()
	return func() {
		same(s.t, "what STUN saw", public, netip.AddrPortFrom(s.public(s.home), 20001))
		for range 3 {
			same(s.t, "what a peer sees", u.talk(s.peer()), public)
		}
	}
}

func peerFirst(s *site) func() {
	u, early, peer := s.client(s.phone, 20002), s.peer(), s.peer()
	early.send(netip.AddrPortFrom(s.public(s.home), 20002), 10) // before there is any mapping
	public := u.stun()
	return func() {
		peer.miss(public, u)
		same(s.t, "what the peer sees", u.talk(peer), public)
		same(s.t, "what the earlier peer sees", u.talk(early), public)
	}
}

func takenPort(s *site) func() {
	var checks []func()
	for _, port := range []uint16{500, 20003} {
		first, second := s.client(s.other, port), s.client(s.phone, port)
		theirs, ours := first.stun(), second.stun()
		checks = append(checks, func() {
			if ours == theirs || ours.Port() < 1024 != (port < 1024) {
				s.t.Errorf("port %d of two clients became %s and %s", port, theirs, ours)
			}
			peer := s.peer()
			same(s.t, "what a peer sees of the first client", first.talk(peer), theirs)
			same(s.t, "what it sees of the second", second.talk(peer), ours)
		})
	}
	return func() {
		for _, check := range checks {
			check()
		}
	}
}

func ownPorts(s *site) func() {
	u := s.client(s.phone, 4798)
	public := u.stun()
	return func() {
		if public.Port() == 4798 {
			s.t.Error("the client got WireGuard's port")
		}
		same(s.t, "what a peer sees", u.talk(s.peer()), public)
	}
}

func filtering(s *site) func() {
	u, peer := s.client(s.phone, 0), s.peer()
	public := u.talk(peer)
	return func() {
		s.peer().miss(public, u)
		peer.reach(public, u, 10)
	}
}

func udpHairpin(s *site) func() {
	a, b := s.client(s.phone, 0), s.client(s.other, 0)
	publicA, publicB := a.stun(), b.stun()
	return func() {
		a.miss(publicB, b) // filtered like any other peer
		same(s.t, "the source at the phone", b.reach(publicA, a, 10), publicB)
		same(s.t, "the source at the other", a.reach(publicB, b, 3000), publicA)
		a.only(a.at())
		b.send(publicA, 10)
		b.told(syscall.ECONNREFUSED)
	}
}

func tooBig(s *site) func() {
	u, peer := s.client(s.phone, 0), s.peer()
	u.talk(peer)
	return func() {
		headers := addr.Pick(s.family, 28, 48)
		u.set(unix.IP_MTU_DISCOVER, unix.IPV6_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE) // DF and IP ID 0, whatever the client has learnt
		u.send(peer.at(), 1500-headers)
		if mtu := u.told(syscall.EMSGSIZE); mtu != lineMTU && (s.family == addr.IPv4 || mtu > lineMTU || mtu < 1280) {
			s.t.Errorf("the sender is told an MTU of %d", mtu)
		}
		// IPv6 may be told of the tunnel's MTU too, and leaves fragmenting to the sender.
		if s.family == addr.IPv4 {
			u.reach(peer.at(), peer, lineMTU-headers)
		}
		u.set(unix.IP_MTU_DISCOVER, unix.IPV6_MTU_DISCOVER, addr.Pick(s.family, unix.IP_PMTUDISC_OMIT, unix.IPV6_PMTUDISC_WANT))
		u.reach(peer.at(), peer, 1500-headers)
	}
}

func (s *site) raw(ns *netns.Namespace, network string) (conn net.PacketConn) {
	s.t.Helper()
	must(s.t, ns.Do(func() (err error) {
		conn, err = net.ListenPacket(network, "")
		return err
	}))
	s.OnClose(conn.Close)
	return conn
}

func fragments(s *site) func() {
	u, peer := s.client(s.phone, 0), s.peer()
	public := u.talk(peer)
	if s.family == addr.IPv6 {
		return func() {
			same(s.t, "the source outside", u.reach(peer.at(), peer, 3000), public)
			same(s.t, "the source inside", peer.reach(public, u, 3000), peer.at())
		}
	}
	// lastFirst sends a datagram that lacks a fragment, and then a whole one backwards.
	lastFirst := func(ns *netns.Namespace, from, to netip.AddrPort, receiver socket) netip.AddrPort {
		raw, err := ipv4.NewRawConn(s.raw(ns, "ip4:udp"))
		must(s.t, err)
		const piece = 1000
		datagram := slices.Repeat([]byte("fragment"), 3*piece/8)
		for at, field := range []uint16{from.Port(), to.Port(), 3 * piece, 0} {
			binary.BigEndian.PutUint16(datagram[2*at:], field)
		}
		for id, order := range [][]int{{2, 0}, {2, 1, 0}} {
			for _, i := range order {
				h := ipv4.Header{Version: 4, Len: 20, TotalLen: 20 + piece, ID: 1 + id, FragOff: i * piece / 8, TTL: 64, Protocol: 17, Src: from.Addr().AsSlice(), Dst: to.Addr().AsSlice()}
				if i < 2 {
					h.Flags = ipv4.MoreFragments
				}
				must(s.t, raw.WriteTo(&h, datagram[i*piece:][:piece], nil))
			}
		}
		source, err := receiver.await(datagram[8:], patience)
		must(s.t, err)
		return source
	}
	return func() {
		same(s.t, "the source outside", lastFirst(s.phone.Namespace, u.at(), peer.at(), peer), public)
		same(s.t, "the source inside", lastFirst(s.Far.Namespace, peer.at(), public, u), peer.at())
	}
}
