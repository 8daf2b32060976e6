package air_test

import (
	"errors"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/shared/linkstate/medium"
)

// passing returns how many of a hundred frames arrive, a copy counting too. It is patient for the least that must.
func passing(t *testing.T, from, at *air.Port, to net.HardwareAddr, least int) (count int) {
	t.Helper()
	const sent, quiet = 100, 300 * time.Millisecond
	sender, receiver := open(t, from), open(t, at)
	defer sender.Close()
	defer receiver.Close()
	frame := slices.Concat(to, from.MAC, []byte{experimental >> 8, experimental & 0xff}, make([]byte, 46))
	for range sent {
		_, _ = sender.WriteTo(frame, &packet.Addr{HardwareAddr: to}) // without a carrier it is refused
	}
	for ; ; count++ {
		wait := quiet
		if count < least {
			wait = labtest.Patience
		}
		labtest.Must(t, receiver.SetReadDeadline(time.Now().Add(wait)))
		if _, _, err := receiver.ReadFrom(frame); errors.Is(err, os.ErrDeadlineExceeded) {
			return count
		}
	}
}

func TestAShapedChannelObeysLossSilenceCarrierAndPlug(t *testing.T) {
	a, ports := channelOf(t, medium.WiFi)
	one, other, third := ports[0], ports[1], ports[2]
	want := func(what string, from, at *air.Port, to net.HardwareAddr, least, most int) {
		t.Helper()
		if got := passing(t, from, at, to, least); got < least || got > most {
			t.Errorf("%s: %d frames of 100 arrived, want %d to %d", what, got, least, most)
		}
	}
	want("broadcast", one, third, broadcast, 100, 100)
	want("overheard", one, third, other.MAC, 0, 0)

	labtest.Must(t, a.Set(air.Loss{From: one, To: third, P: 0.5}))
	want("half lost", one, third, broadcast, 20, 80)

	labtest.Must(t, a.Silence(true, one))
	want("from a silent port", one, other, other.MAC, 0, 0)
	want("to a silent port", other, one, one.MAC, 0, 0)
	labtest.Must(t, a.Silence(false, one))

	labtest.Must(t, one.SetCarrier(false))
	want("without a carrier", one, other, other.MAC, 0, 0)
	labtest.Must(t, errors.Join(one.SetCarrier(true), one.Unplug(), one.Plug()))
	want("from a port plugged in again", one, other, other.MAC, 100, 100)
	want("to it", other, one, one.MAC, 100, 100)
}
