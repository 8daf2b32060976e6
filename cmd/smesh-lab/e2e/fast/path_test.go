package fast_test

import (
	"errors"
	"net"
	"net/netip"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/kernel/fastpath"
)

// host is a node with no daemon.
type host struct {
	*lab.Node
	address netip.Addr
}

func (h host) Addr() netip.Addr { return h.address }

func TestFlushEndsAnEntryAtOnce(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, scenario.Scenario{
		Nodes: []scenario.Node{{Name: "a", Relay: true}, {Name: "relay", Relay: true}, {Name: "b", Relay: true}},
		Links: scenario.Chain("a", "relay", "b"),
	})
	relay, self := l.Node("relay"), netip.MustParseAddr("172.16.0.1")
	must(t, relay.Sysctl("net.ipv4.ip_forward", "1"))
	var ends []*net.UDPConn
	for i, name := range []string{"a", "b"} {
		inner := netip.AddrFrom4([4]byte{172, 16, byte(i), 1})
		h := host{l.Node(name), inner.Next()}
		must(t, errors.Join(relay.AddAddress(l.Links[i].Ends[1-i].Name, netip.PrefixFrom(inner, 30)),
			h.AddAddress("link0", netip.PrefixFrom(h.address, 30)), h.DefaultRoute("link0", inner)))
		ends = append(ends, listen(t, h))
	}
	w := way{t, ends[0], ends[1], ends[1].LocalAddr().(*net.UDPAddr).AddrPort()}

	path, err := fastpath.Open(false, netip.MustParsePrefix("10.0.0.0/8"))
	must(t, err)
	defer path.Close()
	must(t, relay.Do(func() error {
		var devices fastpath.Devices
		all, err := net.Interfaces()
		for _, i := range all {
			if i.HardwareAddr != nil {
				devices.Backbone = append(devices.Backbone, i.Index)
			}
		}
		return errors.Join(err, path.Attach(devices))
	}))

	// An entry does not look at the length, so only the long way stops this datagram.
	must(t, relay.Nft("table ip other { chain c { type filter hook forward priority 0; udp length 12 drop; }; }"))
	for range 20 {
		for range 50 {
			w.cross([]byte("earn an entry"))
		}
		must(t, path.Flush(self, false))
		w.send([]byte("late"))
	}
	w.cross([]byte("the last"))
	if count, err := path.Packets(); err != nil || count == 0 {
		t.Errorf("%d packets had an entry (%v)", count, err)
	}
}
