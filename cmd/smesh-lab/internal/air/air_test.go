package air_test

import (
	"math"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/linkstate/medium"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	experimental = 0x88b5
	frames       = 10_000
)

var broadcast = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// channel returns three stations that hear one another without loss.
func channel(t *testing.T) (*air.Air, []*air.Port) { return channelOf(t, medium.Profile{}) }

func channelOf(t *testing.T, profile medium.Profile) (*air.Air, []*air.Port) {
	t.Helper()
	a, err := air.New()
	labtest.Must(t, err)
	t.Cleanup(func() { labtest.Must(t, a.Close()) })
	radio, err := a.Medium()
	labtest.Must(t, err)
	var ports []*air.Port
	for range 3 {
		ns, err := netns.New()
		labtest.Must(t, err)
		t.Cleanup(func() { labtest.Must(t, ns.Close()) })
		port, err := radio.Attach(air.Interface{Namespace: ns, Name: "wlan0", Profile: profile})
		labtest.Must(t, err)
		for _, other := range ports {
			labtest.Must(t, a.Set(air.Both(port, other, 0)...))
		}
		ports = append(ports, port)
	}
	return a, ports
}

func open(t *testing.T, port *air.Port) (conn *packet.Conn) {
	t.Helper()
	labtest.Must(t, port.Namespace.Do(func() error {
		iface, err := net.InterfaceByName(port.Name)
		if err == nil {
			conn, err = packet.Listen(iface, packet.Raw, experimental, nil)
		}
		return err
	}))
	return conn
}

// expect checks the share of frames that gets from one port to another. The
// margin is six standard deviations.
func expect(t *testing.T, what string, from, at *air.Port, to net.HardwareAddr, share float64) {
	t.Helper()
	sender, receiver := open(t, from), open(t, at)
	defer sender.Close()
	defer receiver.Close()
	frame := slices.Concat(to, from.MAC, []byte{experimental >> 8, experimental & 0xff}, make([]byte, 46))
	for range frames {
		_, err := sender.WriteTo(frame, &packet.Addr{HardwareAddr: to})
		labtest.Must(t, err)
	}
	arrived, margin := 0.0, 6*math.Sqrt(share*(1-share)/frames)
	for began := time.Now(); ; time.Sleep(time.Millisecond) { // the last may wait in a processor's backlog
		stats, err := receiver.Stats()
		labtest.Must(t, err)
		if arrived += float64(stats.Packets); arrived/frames >= share-margin || time.Since(began) > labtest.Patience {
			break
		}
	}
	if got := arrived / frames; math.Abs(got-share) > margin {
		t.Errorf("%s: %.3f of the frames arrived, want %.3f", what, got, share)
	}
}

func TestBroadcastSeesPAndUnicastPToTheFifth(t *testing.T) {
	a, ports := channel(t)
	for _, p := range []float64{0, 0.2, 0.8, 1} {
		labtest.Must(t, a.Set(air.Loss{From: ports[0], To: ports[1], P: p}))
		expect(t, "broadcast", ports[0], ports[1], broadcast, 1-p)
		expect(t, "unicast", ports[0], ports[1], ports[1].MAC, 1-math.Pow(p, air.Tries))
	}
	expect(t, "the other direction", ports[1], ports[0], broadcast, 1)
	expect(t, "another pair", ports[0], ports[2], broadcast, 1)
}

func TestUnicastIsNotOverheard(t *testing.T) {
	_, ports := channel(t)
	expect(t, "for another station", ports[0], ports[2], ports[1].MAC, 0)
	expect(t, "for nobody", ports[0], ports[2], net.HardwareAddr{2, 0, 0, 0, 0, 9}, 0)
}

func TestSilenceAndReplugging(t *testing.T) {
	a, ports := channel(t)
	labtest.Must(t, a.Silence(true, ports[0]))
	expect(t, "from a silent port", ports[0], ports[1], broadcast, 0)
	expect(t, "to a silent port", ports[1], ports[0], broadcast, 0)
	labtest.Must(t, a.Silence(false, ports[0]))
	labtest.Must(t, ports[0].Unplug())
	labtest.Must(t, ports[0].Plug())
	expect(t, "plugged in again", ports[1], ports[0], ports[0].MAC, 1)
}
