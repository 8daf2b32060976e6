package agent

import (
	"net/netip"
	"testing"
	"time"

	"github.com/mdlayher/arp"

	"smesh/shared/addr"
)

var station = addr.MAC{2, 0, 0, 0, 0, 1}

func FuzzARP(f *testing.F) {
	p, _ := arp.NewPacket(arp.OperationRequest, station.Hardware(), netip.MustParseAddr("10.1.0.1"), addr.Broadcast.Hardware(), netip.MustParseAddr("10.1.0.2"))
	seed, _ := p.MarshalBinary()
	if _, ok := parseARP(frame{from: station, payload: seed}); !ok {
		f.Error("a good request is refused")
	}
	f.Add(seed)
	f.Add([]byte{0, 1, 8, 0, 255, 255, 0, 1})
	f.Fuzz(func(t *testing.T, payload []byte) {
		p, ok := parseARP(frame{from: station, payload: payload})
		if ok && (!p.Sender.Is4() || !p.Target.Is4() || addr.MAC(payload[8:]) != station) {
			t.Errorf("accepted %x as %+v", payload, p)
		}
	})
}

func TestFloodsDoNotCrowdOutAKnownStation(t *testing.T) {
	l, now := newAdmission(), time.Unix(0, 0)
	admitted := 0
	for i := range 300_000 { // three seconds of made-up MACs, and of one loud station
		now = now.Add(10 * time.Microsecond)
		if i%5000 == 0 {
			if _, ok := l.admit(now, station); !ok {
				t.Fatalf("the station's frame %d is dropped", i/5000)
			}
		}
		for _, mac := range []addr.MAC{{2, 1, 0, byte(i >> 16), byte(i >> 8), byte(i)}, {2, 2}} {
			if _, ok := l.admit(now, mac); ok {
				admitted++
			}
		}
	}
	if admitted > 4*framesPerSecond {
		t.Errorf("%d frames of the flood got in", admitted)
	}
}
