// Package fast_test checks that packets with an entry fare as those that take the
// long way through the kernel.
package fast_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const patience = labtest.Patience

var must = labtest.Must

// line makes the kernel fill in and check every checksum.
func line() scenario.Scenario {
	return scenario.Scenario{
		NoOffloads: true,
		Settings:   scenario.Settings{"mesh.fast_path": "always"},
		Nodes:      []scenario.Node{{Name: "gw", Relay: true, Uplink: &scenario.Uplink{IPv6: true}}, {Name: "relay", Relay: true}, {Name: "router"}},
		Links:      scenario.Chain("gw", "relay", "router"),
		Clients:    []scenario.Client{{Name: "phone"}},
	}
}

// way is one direction of a UDP flow.
type way struct {
	t        *testing.T
	from, to *net.UDPConn
	address  netip.AddrPort
}

func listen(t *testing.T, host meter.Host) (conn *net.UDPConn) {
	t.Helper()
	local := net.UDPAddrFromAddrPort(netip.AddrPortFrom(host.Addr(), 0))
	must(t, host.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", local)
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() })
	if host.Addr().Is4() {
		must(t, ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagTTL, true))
	} else {
		must(t, ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagHopLimit, true))
	}
	return conn
}

func openFlow(t *testing.T, l *lab.Lab) (up, down way) {
	t.Helper()
	return openFlowIn(t, l, addr.IPv4)
}

func openFlowIn(t *testing.T, l *lab.Lab, family addr.Family) (up, down way) {
	t.Helper()
	must(t, l.Clients[0].AwaitGatewayIn(family, patience, l.Node("gw")))
	near, far := listen(t, l.Clients[0].In(family)), listen(t, l.Far.In(family))
	up = way{t, near, far, far.LocalAddr().(*net.UDPAddr).AddrPort()}
	return up, way{t, far, near, up.cross([]byte("open")).source}
}

type arrival struct {
	payload []byte
	source  netip.AddrPort
	ttl     int
}

func (w way) send(payload []byte) {
	w.t.Helper()
	_, err := w.from.WriteToUDPAddrPort(payload, w.address)
	must(w.t, err)
}

func (w way) receive(within time.Duration) (arrival, error) {
	must(w.t, w.to.SetReadDeadline(time.Now().Add(within)))
	buffer, extra := make([]byte, 4096), ipv4.NewControlMessage(ipv4.FlagTTL)
	size, extraSize, _, source, err := w.to.ReadMsgUDPAddrPort(buffer, extra)
	if err != nil {
		return arrival{}, err
	}
	var four ipv4.ControlMessage
	var six ipv6.ControlMessage
	must(w.t, errors.Join(four.Parse(extra[:extraSize]), six.Parse(extra[:extraSize])))
	return arrival{buffer[:size], source, max(four.TTL, six.HopLimit)}, nil
}

func (w way) setTTL(ttl int) {
	if w.address.Addr().Is4() {
		must(w.t, ipv4.NewConn(w.from).SetTTL(ttl))
	} else {
		must(w.t, ipv6.NewConn(w.from).SetHopLimit(ttl))
	}
}

// cross sends a datagram, and fails unless it is the next to arrive.
func (w way) cross(payload []byte) arrival {
	w.t.Helper()
	w.send(payload)
	got, err := w.receive(patience)
	must(w.t, err)
	if !bytes.Equal(got.payload, payload) {
		w.t.Fatalf("%.40q arrived in place of %.40q", got.payload, payload)
	}
	return got
}

// awaitCached sends until each of the nodes has counted many more packets with an entry.
func (w way) awaitCached(l *lab.Lab, nodes ...*lab.Node) {
	w.t.Helper()
	const many = 100
	for _, n := range nodes {
		before := n.Count("fast_packets")
		must(w.t, l.Await(patience, func() error {
			for range many {
				w.cross([]byte("earn an entry"))
			}
			if got := n.Count("fast_packets") - before; got < many {
				return fmt.Errorf("%s counts %d packets with an entry", n.Name, got)
			}
			return nil
		}))
	}
}

// awaitClosed sends until many datagrams in a row are lost.
func (w way) awaitClosed(l *lab.Lab) {
	w.t.Helper()
	must(w.t, l.Await(patience, func() error {
		for range 20 {
			w.send([]byte("earn an entry"))
			if _, err := w.receive(10 * time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
				return errors.Join(errors.New("datagrams still arrive"), err)
			}
		}
		return nil
	}))
}
