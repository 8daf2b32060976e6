package kernel

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

func message(tb testing.TB, header []byte, attrs ...netlink.Attribute) []byte {
	tb.Helper()
	data, err := netlink.MarshalAttributes(attrs)
	if err != nil {
		tb.Fatal(err)
	}
	return append(header, data...)
}

func FuzzLogged(f *testing.F) {
	seed := message(f, make([]byte, nfgenSize),
		netlink.Attribute{Type: nflogPrefix, Data: []byte("held\x00")},
		netlink.Attribute{Type: nflogHardware, Data: []byte{0, 6, 0, 0, 2, 0, 0, 0, 0, 7, 0, 0}},
		netlink.Attribute{Type: nflogPayload, Data: append([]byte{0x45, 11: 0}, 10, 1, 0, 1, 192, 0, 2, 1)})
	l := parseLogged(seed)
	if src, dst := l.Addresses(); l.Label != "held" || l.From != (addr.MAC{2, 0, 0, 0, 0, 7}) || src.String() != "10.1.0.1" || dst.String() != "192.0.2.1" {
		f.Errorf("got %+v", l)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if src, dst := parseLogged(data).Addresses(); src.IsValid() != dst.IsValid() {
			t.Errorf("got %s and %s", src, dst)
		}
	})
}

func FuzzEvents(f *testing.F) {
	header := make([]byte, unix.SizeofRtMsg)
	header[5] = Protocol
	seed := message(f, header, netlink.Attribute{Type: unix.RTA_TABLE, Data: binary.NativeEndian.AppendUint32(nil, 4791)})
	if e := routingEvent(netlink.Message{Header: netlink.Header{Type: unix.RTM_DELROUTE}, Data: seed}); e.route != (routeKey{4791, Default}) {
		f.Errorf("the deletion of a default route reads as %+v", e)
	}
	f.Add(uint16(unix.RTM_DELROUTE), seed)
	f.Add(uint16(unix.RTM_DELNEIGH), []byte{unix.AF_INET})
	f.Fuzz(func(t *testing.T, kind uint16, data []byte) {
		m := netlink.Message{Header: netlink.Header{Type: netlink.HeaderType(kind)}, Data: data}
		if e := routingEvent(m); e.route.to != (netip.Prefix{}) && data[5] != Protocol {
			t.Errorf("another's route is taken for ours: %+v", e)
		}
		tableEvent(m)
	})
}
