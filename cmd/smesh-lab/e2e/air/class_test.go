package air_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
	"smesh/shared/wire"
)

func listen(t *testing.T, host meter.Host) (conn *net.UDPConn) {
	t.Helper()
	must(t, host.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(host.Addr(), 0)))
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestTheTunnelKeepsAPacketsClass(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		fastPath string
		family   addr.Family
	}{{"never", addr.IPv4}, {"always", addr.IPv4}, {"never", addr.IPv6}, {"always", addr.IPv6}} {
		fastPath, family := c.fastPath, c.family
		t.Run(fmt.Sprint(family, ", fast path ", fastPath), func(t *testing.T) {
			t.Parallel()
			s := chain(medium.Profile{})
			s.NoOffloads, s.Settings = true, scenario.Settings{"mesh.fast_path": fastPath}
			s.Nodes[0].Uplink.IPv6 = true
			l := labtest.Start(t, s)
			must(t, l.Clients[0].AwaitGatewayIn(family, patience, l.Nodes[0]))
			near, far := listen(t, l.Clients[0].In(family)), listen(t, l.Far.In(family))
			// cross sends one datagram of one flow, and checks its frame on the last link of its way.
			cross := func(from, to *net.UDPConn, address netip.AddrPort, last net.PacketConn, tos byte) netip.AddrPort {
				must(t, addr.Pick(family, ipv4.NewConn(from).SetTOS, ipv6.NewConn(from).SetTrafficClass)(int(tos)))
				_, err := from.WriteToUDPAddrPort([]byte{tos}, address)
				must(t, errors.Join(err, to.SetReadDeadline(time.Now().Add(patience)), last.SetReadDeadline(time.Now().Add(patience))))
				frame := make([]byte, 2048)
				_, source, err := to.ReadFromUDPAddrPort(frame)
				must(t, err)
				for ip := frame[medium.LinkHeader:]; ; {
					_, _, err := last.ReadFrom(frame)
					must(t, err)
					if ip[0] != 0x45 || ip[9] != unix.IPPROTO_UDP || binary.BigEndian.Uint16(ip[22:]) != wire.TunnelPort {
						continue
					}
					start := ip[wire.TunnelOverhead:]
					if start[addr.Pick(family, 9, 6)] != unix.IPPROTO_UDP {
						continue
					}
					if outer, inner := ip[1], addr.Pick(family, start[1], start[0]<<4|start[1]>>4); outer != tos || inner != tos {
						t.Fatalf("a packet of class %#x to %s has %#x, in a header of %#x", tos, address, inner, outer)
					}
					return source
				}
			}
			toGateway, err := l.Links[0].Ends[1].Monitor()
			must(t, err)
			defer toGateway.Close()
			toRouter, err := l.Links[1].Ends[0].Monitor()
			must(t, err)
			defer toRouter.Close()
			must(t, l.Await(patience, func() error {
				const voice, video, background, capable = 46 << 2, 34 << 2, 8 << 2, 2
				for _, tos := range []byte{voice, voice, 0, 0, video | capable, video | capable, background, background} {
					public := cross(near, far, far.LocalAddr().(*net.UDPAddr).AddrPort(), toGateway, tos)
					cross(far, near, public, toRouter, tos)
				}
				for _, n := range l.Nodes {
					if fastPath == "always" && n.Count("fast_packets") < 50 {
						return fmt.Errorf("%s has hardly used the fast path", n.Name)
					}
				}
				return nil
			}))
		})
	}
}
