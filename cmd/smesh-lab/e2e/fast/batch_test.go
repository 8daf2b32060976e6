package fast_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
	"smesh/shared/kernel/fastpath"
)

// countBatches sees those that a node forwards the long way, as a gateway does all.
const countBatches = "table inet other { counter batches {}; chain c { type filter hook forward priority 0; meta length > 2000 counter name batches; }; }"

// awaitBatchesCached repeats a transfer until most of its batches pass the nodes the short way.
func awaitBatchesCached(t *testing.T, l *lab.Lab, family addr.Family, direction meter.Direction, nodes ...*lab.Node) {
	t.Helper()
	nodes = append([]*lab.Node{l.Node("gw")}, nodes...)
	must(t, l.Await(patience, func() (err error) {
		for _, n := range nodes {
			must(t, n.Nft("add table inet other; delete table inet other; "+countBatches))
		}
		must(t, labtest.Transfer(t, l.Clients[0], l.Far.In(family), meter.TransferOptions{Direction: direction, Bytes: 2 << 20}).Wait(patience).Err)
		all, err := nodes[0].Counter("other", "batches")
		for _, n := range nodes[1:] {
			slow, failed := n.Counter("other", "batches")
			if err = errors.Join(err, failed); 2*slow >= all {
				err = fmt.Errorf("%s sent %d of %d batches the long way", n.Name, slow, all)
			}
		}
		return err
	}))
}

func TestBatchesTakeTheShortWay(t *testing.T) {
	t.Parallel()
	s := line()
	s.NoOffloads = false
	l := labtest.Start(t, s)
	families, relay := []addr.Family{addr.IPv4, addr.IPv6}, l.Node("relay")
	for _, family := range families {
		must(t, l.Clients[0].AwaitGatewayIn(family, patience, l.Node("gw")))
		awaitBatchesCached(t, l, family, meter.Up, relay, l.Node("router"))
		awaitBatchesCached(t, l, family, meter.Down, relay, l.Node("router"))
	}

	// The relay now cuts what the programs have wrapped.
	must(t, errors.Join(relay.DisableOffloads("link0"), relay.DisableOffloads("link1")))
	for _, family := range families {
		for _, direction := range []meter.Direction{meter.Up, meter.Down} {
			must(t, labtest.Transfer(t, l.Clients[0], l.Far.In(family), meter.TransferOptions{Direction: direction, Bytes: 1 << 20}).Wait(patience).Err)
		}
	}
	for _, n := range l.Nodes {
		if counts, err := n.Run("nstat", "-as", "IpInHdrErrors", "IpExtInTruncatedPkts", "UdpInErrors"); err != nil || len(strings.Fields(counts)) > 1 {
			t.Errorf("%s has had broken packets: %s (%v)", n.Name, counts, err)
		}
	}
	labtest.NoWrongSource(t, l)
}

// A connection's segments keep their size when a link's MTU falls, and must then be fragmented.
func TestABatchIsNoWayAroundTheMTU(t *testing.T) {
	t.Parallel()
	s := line()
	s.NoOffloads = false
	l := labtest.Start(t, s)
	relay := l.Node("relay")
	must(t, l.Clients[0].AwaitGateway(patience, l.Node("gw")))
	must(t, relay.DisableOffloads("link0"))
	upload := labtest.Transfer(t, l.Clients[0], l.Far, meter.TransferOptions{Direction: meter.Up, RateMbit: 40})
	_, err := relay.Run("ip", "link", "set", "link0", "mtu", "1499")
	must(t, errors.Join(err, l.Sleep(2*fastpath.Lifetime), l.Node("gw").Nft(
		"table ip other { counter long {}; chain c { type filter hook prerouting priority -500; iifname link0 meta length 1500 counter name long; }; }")))
	enough := upload.Received() + 2<<20
	must(t, l.Await(patience, func() error {
		if got := upload.Received(); got < enough {
			return fmt.Errorf("%d of %d bytes have arrived", got, enough)
		}
		return nil
	}))
	must(t, upload.Stop().Err)
	if long, err := l.Node("gw").Counter("other", "long"); err != nil || long > 0 {
		t.Errorf("%d packets were too long for their link (%v)", long, err)
	}
}
