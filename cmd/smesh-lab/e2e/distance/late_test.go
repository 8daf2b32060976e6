package distance

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/gateway/owner"
	"smesh/shared/linkstate/medium"
)

func TestACallKeepsItsAddressAwayFromAFarGateway(t *testing.T) {
	together(t, map[string]medium.Profile{
		"600 ms": medium.Satellite,
		"1.2 s":  {RoundTrip: 1200 * time.Millisecond},
	}, func(t *testing.T, line medium.Profile) {
		m := start(t, sites(line, 0))
		call := m.call()
		joined := m.roam(m.west)
		must(t, m.Sleep(2*line.RoundTrip))
		m.kept(call, joined)
		if gateway, _ := m.datagram(m.listen(m.phone, 0)); gateway != m.west {
			t.Errorf("a new flow left by %s", gateway.Name)
		}
	})
}

func TestAStallLosesNothing(t *testing.T) {
	const stall = 2 * time.Second
	together(t, map[string]bool{"after a roam": true, "during a roam": false}, func(t *testing.T, roamed bool) {
		m := start(t, sites(medium.Fibre, 0))
		call := m.call()
		download := labtest.Transfer(t, m.phone, m.Far, meter.TransferOptions{RateMbit: 0.1})
		if roamed {
			m.roam(m.west)
			must(t, labtest.AwaitCall(m.Lab, call))
		}
		since := time.Now()
		if m.remote.Uplink.Stall(stall); !roamed {
			_, joined := m.phone.Roam(m.west, lab.Roam{})
			since = joined.Add(stall / 10) // the handoff itself is not at issue
		}
		must(t, m.Sleep(stall+time.Second))
		if stats := m.kept(call, since); stats.MaxLatency < stall/2 {
			t.Errorf("the call met no stall: %s", stats)
		}
		must(t, download.Stop().Err)
	})
}

func TestAFullQueueIsNeitherDarknessNorSilence(t *testing.T) {
	t.Parallel()
	line := medium.DSL
	line.Queue = 3 * time.Second
	s := sites(line, 0)
	s.Clients = append(s.Clients, s.Clients[0])
	s.Clients[1].Name = "camera"
	m := start(t, s)
	call := m.call()
	for range 3 {
		labtest.Call(t, m.Client("camera"), m.Far, meter.CallOptions{Direction: meter.Up, Size: 1200, Interval: 10 * time.Millisecond})
	}
	must(t, m.Await(patience, func() error {
		if up, _ := call.Traces(); up.Stats().MaxLatency < line.Queue*5/6 {
			return errors.New("the queue is not full")
		}
		return nil
	}))
	m.roam(m.west, m.west)
	must(t, labtest.AwaitCall(m.Lab, call))
	labtest.NoWrongSource(t, m.Lab, call)
	if strings.Contains(m.remote.Log(), "reason=dark") {
		t.Error("a full uplink was called dark")
	}
	if sent := m.west.Count("igmg_sent"); sent > 40 {
		t.Errorf("west sent %d IGMG messages", sent)
	}
}

func TestOnlyADeadOwnerLosesItsFlows(t *testing.T) {
	t.Parallel()
	m := start(t, sites(medium.LTE, 0))
	call := m.call()
	download := labtest.Transfer(t, m.phone, m.Far, meter.TransferOptions{RateMbit: 1})
	m.roam(m.west)
	must(t, labtest.AwaitCall(m.Lab, call))
	died := time.Now()
	m.remote.Silence(true)
	result := download.Wait(patience)
	took := result.Ended.Sub(died)
	if t.Logf("reset after %s", took); !errors.Is(result.Err, syscall.ECONNRESET) || took < owner.Grace {
		t.Errorf("the download ended after %s with %v", took, result.Err)
	}
}
