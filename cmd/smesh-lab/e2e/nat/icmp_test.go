package nat

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/addr"
)

func icmpErrors(s *site) func() {
	u, peer, closed := s.client(s.phone, 0), s.peer(), s.peer()
	public := u.talk(peer)
	u.talk(closed)
	return func() {
		closed.only(closed.at())
		u.send(closed.at(), 10)
		u.told(syscall.ECONNREFUSED)
		closed.only(public)
		same(s.t, "the source after an error", u.talk(closed), public)

		u.set(unix.IP_TTL, unix.IPV6_UNICAST_HOPS, 3) // expires at the provider
		u.send(peer.at(), 10)
		u.told(syscall.EHOSTUNREACH)

		u.only(u.at())
		peer.send(public, 10)
		peer.told(syscall.ECONNREFUSED)
		u.only(peer.at())
		peer.reach(public, u, 10)
	}
}

func (s *site) rawICMP(ns *netns.Namespace) net.PacketConn {
	return s.raw(ns, addr.Pick(s.family, "ip4:icmp", "ip6:ipv6-icmp"))
}

func pings(s *site) func() {
	conn := s.rawICMP(s.phone.Namespace)
	echo, reply := addr.Pick[icmp.Type](s.family, ipv4.ICMPTypeEcho, ipv6.ICMPTypeEchoRequest), addr.Pick(s.family, byte(ipv4.ICMPTypeEchoReply), byte(ipv6.ICMPTypeEchoReply))
	ping := func(to netip.Addr, seq int) {
		s.t.Helper()
		request, _ := (&icmp.Message{Type: echo, Body: &icmp.Echo{ID: 77, Seq: seq}}).Marshal(nil)
		_, err := conn.WriteTo(request, &net.IPAddr{IP: to.AsSlice()})
		must(s.t, err)
		_ = conn.SetReadDeadline(time.Now().Add(patience))
		for buffer := make([]byte, 1500); buffer[0] != reply || string(buffer[4:8]) != string(request[4:]); {
			_, _, err = conn.ReadFrom(buffer)
			must(s.t, err)
		}
	}
	ping(s.far, 1)
	return func() {
		ping(s.far, 2)
		ping(s.peerAddr, 3)
	}
}

// timeouts reads what the owner's kernel has left for flows that nobody has answered.
func timeouts(s *site) func() {
	u := s.client(s.phone, 0)
	u.stun()
	must(s.t, s.Far.Nft("table inet deaf { chain input { type filter hook input priority 0; tcp dport 9 drop; }; }"))
	stun := s.listen(s.far)
	from := s.connect(s.phone, 20009, stun)
	return func() {
		began, peer := time.Now(), s.peer()
		u.reach(peer.at(), peer, 10)
		_, _ = dial(s.phone.Namespace, from.port, netip.AddrPortFrom(s.peerAddr, 9), quiet)
		_, err := s.phone.Run("busybox", "ping", "-c1", "-W10", s.far.String())
		must(s.t, err)
		must(s.t, s.Await(patience, func() error {
			left := map[string]time.Duration{}
			for _, gateway := range s.Gateways() {
				var flows []*netlink.ConntrackFlow
				must(s.t, gateway.Do(func() (err error) {
					flows, err = netlink.ConntrackTableList(netlink.ConntrackTable, addr.Pick[netlink.InetFamily](s.family, unix.AF_INET, unix.AF_INET6))
					return err
				}))
				for _, f := range flows {
					if name := fmt.Sprint(f.Forward.Protocol, " ", f.Forward.DstPort); f.Forward.SrcIP.Equal(s.address(s.phone).AsSlice()) {
						left[name] = max(left[name], time.Duration(f.TimeOut+1)*time.Second)
					}
				}
			}
			for name, least := range map[string]time.Duration{
				fmt.Sprint("17 ", peer.at().Port()): 2 * time.Minute, addr.Pick(s.family, "1 0", "58 0"): time.Minute,
				"6 9": 4 * time.Minute, fmt.Sprint("6 ", stun.Addr().(*net.TCPAddr).Port): 124 * time.Minute,
			} {
				if left[name] < least-time.Since(began) {
					protocol, port, _ := strings.Cut(name, " ")
					return fmt.Errorf("a flow of protocol %s to port %s has %s left, want %s", protocol, port, left[name], least)
				}
			}
			return nil
		}))
	}
}
