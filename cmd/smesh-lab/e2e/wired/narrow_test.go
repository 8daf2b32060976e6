package wired_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

// flows are connections of the largest packets, all opened at west.
type flows struct {
	*pair
	transfers []*meter.Transfer
	udp       *meter.Call
}

func (p *pair) open() *flows {
	p.t.Helper()
	f := &flows{pair: p, udp: labtest.Call(p.t, p.phone, p.Far, meter.CallOptions{Size: 1472, Interval: 50 * ms})}
	for _, direction := range []meter.Direction{meter.Down, meter.Up} {
		f.transfers = append(f.transfers, labtest.Transfer(p.t, p.phone, p.Far, meter.TransferOptions{Direction: direction, RateMbit: 2}))
	}
	return f
}

func (f *flows) goOn() {
	f.t.Helper()
	began := time.Now()
	for _, transfer := range f.transfers {
		enough := transfer.Received() + 100_000
		must(f.t, f.Await(patience, func() error {
			if transfer.Received() < enough {
				return errors.New("a transfer hangs")
			}
			return nil
		}))
	}
	must(f.t, labtest.AwaitCall(f.Lab, f.udp))
	f.t.Log("all went on after", time.Since(began).Round(ms))
}

func (f *flows) end() {
	f.t.Helper()
	for _, transfer := range f.transfers {
		must(f.t, transfer.Stop().Err)
	}
}

// narrow drops what one gateway sends to another if it is larger than mtu.
func (p *pair) narrow(from, to *lab.Node, mtu int) (lift func()) {
	return p.filter(from.Name+"_"+to.Name, fmt.Sprintf("ip saddr %s ip daddr %s ip length > %d drop", from.Uplink.Public(), to.Uplink.Public(), mtu))
}

func (p *pair) awaitNarrow(from, to *lab.Node, mtu int) {
	p.t.Helper()
	const overhead, padding = 60, 16
	bytes := fmt.Sprint(mtu-(mtu-overhead)%padding, " bytes")
	if otherBin(from) != "" {
		p.awaitWarning(to, true, "path from "+from.Name, bytes)
	} else {
		p.awaitWarning(from, true, "path to "+to.Name, bytes)
	}
}

func TestConnectionsGoOnAfterARoamBehindANarrowPath(t *testing.T) {
	t.Parallel()
	const wide = 1492
	for _, mtu := range []int{wide, 1420, 1400, 1300, 1280} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			t.Parallel()
			p := build(t, line(2*ms), scenario.Uplink{Profile: medium.Fibre.WithPathMTU(mtu)}).serve()
			f := p.open()
			p.roam(p.east)
			f.goOn()
			if mtu == wide {
				p.awaitWarning(p.west, false, "narrow")
			} else {
				p.awaitNarrow(p.west, p.east, mtu)
				p.awaitNarrow(p.east, p.west, mtu)
			}
			f.end()
		})
	}
}

func TestConnectionsGoOnWhereFragmentsAreDropped(t *testing.T) {
	t.Parallel()
	for _, mtu := range []int{1400, 1280} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			t.Parallel()
			p := build(t, line(2*ms), scenario.Uplink{MTU: mtu, Profile: medium.Profile{DropFragments: true}}).serve()
			f := p.open()
			p.roam(p.east)
			f.goOn()
			f.end()
		})
	}
}

func TestAPathNarrowsUnderRunningConnections(t *testing.T) {
	t.Parallel()
	far := line(60 * ms) // so that no traffic goes round the narrow link, which would then not be probed
	p := build(t, line(10*ms), line(10*ms), scenario.Node{Name: "north", At: scenario.Point{0, 1000}, Uplink: &far}).serve()
	north := p.Node("north")
	f := p.open()
	p.roam(p.east)
	f.goOn()

	p.narrow(p.west, p.east, 1300)
	p.narrow(p.west, north, 1400)
	f.goOn()
	p.awaitNarrow(p.west, p.east, 1300)
	p.awaitWarning(p.east, false, "narrow")
	p.narrow(p.east, p.west, 1100)
	f.goOn()
	p.awaitNarrow(p.east, p.west, 1100)

	p.roam(north)
	f.goOn()
	p.awaitNarrow(p.west, north, 1400)
	f.end()
}

func TestNewConnectionsFitANarrowPathUnsplit(t *testing.T) {
	t.Parallel()
	p := build(t, line(2*ms), scenario.Uplink{Profile: medium.Fibre.WithPathMTU(1400)}).serve()
	p.awaitNarrow(p.west, p.east, 1400)
	download := labtest.Transfer(t, p.phone, p.Far, meter.TransferOptions{RateMbit: 5})
	f := flows{p, []*meter.Transfer{download}, labtest.Call(t, p.phone, p.Far, meter.CallOptions{})}
	p.roam(p.east)
	f.goOn()
	// The second piece of a split segment is small, like the few other packets that go this way.
	from := "udp sport 4798 ip saddr " + p.west.Uplink.Public().String()
	large, small := p.count("large", from+" ip length > 1300"), p.count("small", from+" ip length <= 1300")
	for range 5 {
		f.goOn()
	}
	if large, small := large(), small(); small > large*3/4 {
		t.Errorf("%d small packets went with %d large ones", small, large)
	}
}
