package wired_test

import (
	"errors"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

const ms = time.Millisecond

func TestFarGatewaysLinkUpWithoutCrossingHandshakes(t *testing.T) {
	t.Parallel()
	uneven := scenario.Uplink{Profile: medium.Profile{RoundTrip: 400 * ms, Jitter: 300 * ms}}
	hidden := line(600 * ms)
	hidden.NAT = true
	for name, lines := range map[string][2]scenario.Uplink{
		"700 ms":           {line(350 * ms), line(350 * ms)},
		"1.2 s":            {line(600 * ms), line(600 * ms)},
		"1.2 s, one-sided": {line(600 * ms), hidden},
		"jitter":           {uneven, uneven},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := build(t, lines[0], lines[1])
			handshakes := p.handshakes()
			data := p.count("data", "udp dport 4798 @th,64,32 0x04000000")
			began := time.Now()
			p.start(p.west, p.east)
			must(t, p.Await(patience, func() error {
				if data() == 0 {
					return errors.New("WireGuard carries nothing")
				}
				return nil
			}))
			keyed := time.Since(began).Round(ms)
			took := keyed + p.awaitLink()
			t.Logf("keys after %v and %d handshakes, and one mesh after %v", keyed, handshakes(), took)
			if took > max(12*time.Second, 17*p.Scenario.LongestRoundTrip()) || handshakes() != 1 {
				t.Error("want one handshake, and a link within 12 s or 17 round trips")
			}
		})
	}
}

func TestGatewaysLinkUpThroughAFullQueue(t *testing.T) {
	t.Parallel()
	p := build(t, bloated(time.Second), line(100*ms))
	p.start(p.west)
	p.phone.Start()
	must(t, p.phone.AwaitGateway(patience, p.west))
	p.fill()
	p.start(p.east)
	t.Log("linked after", p.awaitLink())
}

// bloated is a slow line with a deep queue.
func bloated(queue time.Duration) scenario.Uplink {
	profile := medium.DSL.WithRate(16, 0.5)
	profile.Queue = queue
	return scenario.Uplink{Profile: profile}
}

// fill returns once the queue of west's bloated line is full. The call then
// keeps it so, with a little more than the line takes.
func (p *pair) fill() *meter.Call {
	p.t.Helper()
	send := func(interval time.Duration) *meter.Call {
		return labtest.Call(p.t, p.phone, p.Far, meter.CallOptions{Direction: meter.Up, Size: 1400, Interval: interval})
	}
	steady, burst := send(23*ms), send(5*ms)
	defer burst.Stop()
	must(p.t, p.Await(patience, func() error {
		if up, _ := burst.Traces(); up.Stats().MaxLatency < p.west.Spec.Uplink.Profile.Queue*3/4 {
			return errors.New("the queue is not full")
		}
		return nil
	}))
	return steady
}

func TestALateLineKeepsItsSession(t *testing.T) {
	t.Parallel()
	for name, hold := range map[string]func(*pair){
		"stall": func(p *pair) {
			// The second outlasts the silence after which peer handshakes begin.
			for _, stall := range []time.Duration{2 * time.Second, 3500 * ms} {
				p.west.Uplink.Stall(stall)
				must(p.t, p.Sleep(stall+time.Second))
			}
		},
		"full queue": func(p *pair) {
			load := p.fill()
			must(p.t, p.Sleep(3*time.Second))
			load.Stop()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := build(t, bloated(3*time.Second), line(20*ms)).serve()
			handshakes := p.handshakes()
			hold(p)
			p.awaitLink()
			if n := handshakes(); n > 0 {
				t.Errorf("the gateways made %d new handshakes", n)
			}
		})
	}
}

func TestALinkIsBackSoonAfterARestart(t *testing.T) {
	t.Parallel()
	p := build(t, line(50*ms), line(50*ms)).serve()
	call, handshakes := p.roamedCall(meter.CallOptions{}), p.handshakes()
	for name, restart := range map[string]func(){
		"west": func() { p.west.Kill(); p.start(p.west) },
		"east": func() { p.east.Kill(); p.start(p.east) },
		"both": func() { p.west.Kill(); p.east.Kill(); p.start(p.west, p.east) },
	} {
		began, before := time.Now(), handshakes()
		restart()
		must(t, labtest.AwaitCall(p.Lab, call))
		took, tries := time.Since(began), handshakes()-before
		t.Logf("%s restarted: the call was back after %v and %d handshakes", name, took.Round(ms), tries)
		if tries > 1 && took > 5*time.Second {
			t.Error("that is WireGuard's own second try")
		}
		p.awaitLink()
	}
}

func TestAnUnlinkedPeerShowsWithItsRemedy(t *testing.T) {
	t.Parallel()
	p := build(t, scenario.Uplink{}, scenario.Uplink{})
	lift := p.filter("closed", "udp dport 4798 drop")
	p.start(p.west)
	east := p.east.Uplink.Public().String()
	p.awaitWarning(p.west, true, east, "does not answer", "4797 and 4798")
	p.start(p.east)
	p.awaitWarning(p.west, true, east, "WireGuard does not get through", "UDP 4798")
	lift()
	t.Log("linked after", p.awaitLink())
	p.awaitWarning(p.west, false, east)
}

func TestALinkFollowsAChangeOfAddress(t *testing.T) {
	t.Parallel()
	p := build(t, line(20*ms), line(20*ms)).serve()
	p.east.Uplink.ChangeAddress()
	sent := p.count("moved", "udp dport 4798 ip daddr "+p.east.Uplink.Public().String())
	must(t, p.Await(patience, func() error {
		if sent() < 3 {
			return errors.New("west does not send to the new address")
		}
		return nil
	}))
	p.roamedCall(meter.CallOptions{})
}
