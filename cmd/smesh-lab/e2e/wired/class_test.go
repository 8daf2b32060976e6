package wired_test

import (
	"errors"
	"fmt"
	"net"
	"testing"

	"golang.org/x/net/ipv6"

	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/kernel"
	"smesh/shared/linkstate/medium"
)

// The packets are sent into smesh-wire, among others of no class, and counted on the Internet.
func TestTheOuterHeaderKeepsTheClass(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ mtu, pieces int }{"whole": {1500, 1}, "split": {1300, 2}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := build(t, line(2*ms), scenario.Uplink{Profile: medium.Fibre.WithPathMTU(test.mtu)}).serve()
			f := p.open()
			p.roam(p.east)
			f.goOn()
			p.keepsClass("udp sport 4798 ip dscp", test.pieces)
		})
	}
}

func (p *pair) keepsClass(field string, pieces int) {
	p.t.Helper()
	const packets = 20
	for _, dscp := range []int{46, 10} {
		classed := p.count(fmt.Sprint("class", dscp), fmt.Sprint(field, " ", dscp))
		must(p.t, p.west.Do(func() error { return sendClassed(dscp, packets) }))
		must(p.t, p.Await(patience, func() error {
			if got, want := classed(), packets*pieces; got != want {
				return fmt.Errorf("%d packets crossed the Internet with DSCP %d, want %d", got, dscp, want)
			}
			return nil
		}))
	}
}

func sendClassed(dscp, packets int) error {
	const discard = 9
	wire, err := net.InterfaceByName(kernel.WireDevice)
	if err != nil {
		return err
	}
	socket, err := net.ListenUDP("udp6", nil)
	if err != nil {
		return err
	}
	for i := range 2 * packets {
		control := &ipv6.ControlMessage{IfIndex: wire.Index, TrafficClass: i % 2 * dscp << 2}
		_, _, failed := socket.WriteMsgUDP(make([]byte, 1200), control.Marshal(), &net.UDPAddr{IP: net.IPv6linklocalallnodes, Port: discard})
		err = errors.Join(err, failed)
	}
	return errors.Join(err, socket.Close())
}
