package lab_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
)

// brief is long enough for a connection that can be made.
const brief = 200 * time.Millisecond

func TestUplinkGoesDarkAndChangesAddress(t *testing.T) {
	for name, uplink := range map[string]scenario.Uplink{"direct": {}, "behind a NAT": {NAT: true, MTU: 1492}, "with a profile": {Profile: medium.DSL}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, c := plain(t, config.Steered, uplink)
			a := l.Node("a")
			labtest.Must(t, c.AwaitGateway(labtest.Patience, a))

			for name, cut := range map[string]func(bool){
				"dark": a.Uplink.SetDark, "silent": a.Silence, "without carrier": func(off bool) { a.SetCarrier(!off) },
			} {
				cut(true)
				if _, err := c.Gateway(brief); err == nil {
					t.Errorf("a connection got through a gateway that is %s", name)
				}
				cut(false)
				labtest.Must(t, c.AwaitGateway(labtest.Patience, a))
			}

			before := a.Uplink.Public()
			a.Uplink.ChangeAddress()
			if a.Uplink.Public() == before {
				t.Errorf("the address is still %s", before)
			}
			labtest.Must(t, c.AwaitGateway(labtest.Patience, a))
		})
	}
}

func TestProviderFiltersAndCountsPrivateSources(t *testing.T) {
	t.Parallel()
	l, c := plain(t, config.Steered, scenario.Uplink{})
	labtest.Must(t, c.AwaitGateway(labtest.Patience, l.Node("a")))
	labtest.NoWrongSource(t, l)
	labtest.Must(t, l.Node("a").Nft("delete table ip plain"))
	if _, err := c.Gateway(brief); err == nil || l.Internet.Forged() == 0 {
		t.Errorf("without NAT: error %v and %d forged packets", err, l.Internet.Forged())
	}
}

func TestProviderCarriesOnlyItsOwnIPv6Prefix(t *testing.T) {
	for name, uplink := range map[string]scenario.Uplink{"direct": {IPv6: true}, "behind a home router": {IPv6: true, NAT: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, _ := plain(t, config.Steered, uplink)
			a := l.Node("a")
			ping := func(from netip.Addr) error {
				_, err := a.Run("busybox", "ping", "-c", "1", "-W", "1", "-I", from.String(), lab.FarAddr6.String())
				return err
			}
			before := a.Uplink.Public6()
			labtest.Must(t, l.Await(labtest.Patience, func() error { return ping(before) }))
			old := a.Uplink.Renumber6()
			labtest.Must(t, l.Await(labtest.Patience, func() error { return errors.Join(ping(before), ping(a.Uplink.Public6())) }))
			labtest.NoWrongSource(t, l)
			a.Uplink.Withdraw6(old)
			if err := ping(before); err == nil || l.Internet.Forged() == 0 {
				t.Errorf("from a withdrawn prefix: error %v and %d forged packets", err, l.Internet.Forged())
			}
		})
	}
}

func TestRoamingWithoutSMeshShowsAsWrongSource(t *testing.T) {
	t.Parallel()
	l, c := plain(t, config.Associated, scenario.Uplink{})
	call := labtest.Call(t, c, l.Far, meter.CallOptions{})
	upload := labtest.Transfer(t, c, l.Far, meter.TransferOptions{Direction: meter.Up, RateMbit: 1})
	labtest.NoWrongSource(t, l, call)

	c.Roam(l.Node("b"), lab.Roam{})
	labtest.Must(t, c.AwaitGateway(labtest.Patience, l.Node("b")))
	if upload.Wait(labtest.Patience).Err == nil {
		t.Error("the upload survived a change of address")
	}
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if up, down := call.Traces(); up.Stats().WrongSource == 0 || down.Settled().Stats().Lost == 0 || l.Far.Strays() == 0 {
			return errors.New("the meter missed the change of address")
		}
		return nil
	}))
}

func TestUplinkRateLimitsBothDirections(t *testing.T) {
	t.Parallel()
	const mbit, size = 20, 1_000_001
	l, c := plain(t, config.Steered, scenario.Uplink{RateMbit: mbit, MTU: 1492})
	for _, direction := range []meter.Direction{meter.Up, meter.Down} {
		result := labtest.Transfer(t, c, l.Far, meter.TransferOptions{Direction: direction, Bytes: size}).Wait(labtest.Patience)
		labtest.Must(t, result.Err)
		t.Logf("%.1f Mbit/s", result.Mbit())
		if result.Bytes != size || result.Mbit() > mbit {
			t.Errorf("got %d bytes at %.1f Mbit/s", result.Bytes, result.Mbit())
		}
	}
}

func TestFarEndResolvesItsName(t *testing.T) {
	t.Parallel()
	_, c := plain(t, config.Steered, scenario.Uplink{})
	out, err := c.Run("busybox", "nslookup", "-type=a", "www."+lab.FarName, lab.FarAddr.String())
	labtest.Must(t, err)
	if _, answer, _ := strings.Cut(out, "Name:"); !strings.Contains(answer, lab.FarAddr.String()) {
		t.Errorf("nslookup printed %q", out)
	}
}
