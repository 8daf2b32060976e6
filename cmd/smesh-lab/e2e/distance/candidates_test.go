package distance

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/ti-mo/conntrack"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/linkstate/medium"
)

// forget ends a gateway's flows, as their timeouts would.
func (m *mesh) forget(gateway *lab.Node) {
	m.t.Helper()
	must(m.t, gateway.Do(func() error {
		table, err := conntrack.Dial(nil)
		if err != nil {
			return err
		}
		return errors.Join(table.Flush(), table.Close())
	}))
}

// resigns waits for the remote gateway to find that a change has left it nothing.
func (m *mesh) resigns(change func()) {
	m.t.Helper()
	labtest.QuietIGMG(m.t, m.Lab)
	before := m.remote.Count("igmg_sent")
	change()
	must(m.t, m.Await(patience, func() error {
		if m.remote.Count("igmg_sent") == before {
			return errors.New("the remote gateway does not resign")
		}
		return nil
	}))
	labtest.QuietIGMG(m.t, m.Lab)
}

func TestAGatewayThatOwnsNothingDelaysNothing(t *testing.T) {
	// The line slows down only for the packets that count. To wait for it then
	// takes longer than a busy machine does.
	const roundTrip, longest = 4 * time.Second, 2500 * time.Millisecond
	together(t, map[string]func(*mesh){
		"slow":    func(*mesh) {},
		"stalled": func(m *mesh) { m.remote.Uplink.Stall(patience) },
		"its flows have ended": func(m *mesh) {
			m.roam(m.remote)
			if gateway, _ := m.datagram(m.listen(m.phone, 0)); gateway != m.remote {
				m.t.Fatalf("the flow left by %s", gateway.Name)
			}
			m.roam(m.west)
			m.resigns(func() { m.forget(m.remote) })
		},
		"it only forwarded": func(m *mesh) {
			flow := m.listen(m.phone, 0)
			m.datagram(flow)
			m.roam(m.remote)
			if gateway, _ := m.datagram(flow); gateway != m.west {
				m.t.Fatalf("the flow left by %s", gateway.Name)
			}
			m.resigns(func() { m.roam(m.west) })
		},
	}, func(t *testing.T, history func(*mesh)) {
		m := start(t, sites(medium.Profile{RoundTrip: roundTrip / 20}, 1))
		labtest.QuietIGMG(t, m.Lab)
		history(m)
		m.remote.Uplink.SetProfile(medium.Profile{RoundTrip: roundTrip})
		prompt := func(what string, took time.Duration) {
			if t.Logf("%s: %s", what, took); took >= longest {
				t.Errorf("%s waited for the remote gateway", what)
			}
		}
		send := func(what string, flow net.PacketConn, want *lab.Node) {
			gateway, took := m.datagram(flow)
			if prompt(what, took); gateway != want {
				t.Errorf("%s left by %s", what, gateway.Name)
			}
		}
		old := m.listen(m.phone, 0)
		send("the first packet", old, m.west)
		orphan := m.connect()
		m.roam(m.east, m.west)
		send("a roamed flow", old, m.west)
		send("a new flow", m.listen(m.phone, 0), m.east)

		m.forget(m.west)
		sent := time.Now()
		must(t, orphan.SetDeadline(sent.Add(patience)))
		_, err := orphan.Write([]byte("x"))
		must(t, err)
		if _, err := orphan.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("the orphan ended with %v", err)
		}
		prompt("the reset of an orphan", time.Since(sent))
	})
}

// connect opens a TCP connection to the far end, which says nothing.
func (m *mesh) connect() (conn net.Conn) {
	m.t.Helper()
	var server net.Listener
	must(m.t, m.Far.Do(func() (err error) {
		server, err = net.Listen("tcp4", fmt.Sprint(":", sinkPort))
		return err
	}))
	m.t.Cleanup(func() { _ = server.Close() })
	must(m.t, m.phone.Do(func() (err error) {
		conn, err = net.DialTimeout("tcp4", netip.AddrPortFrom(lab.FarAddr, sinkPort).String(), patience)
		return err
	}))
	m.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestAFarGatewayIsStillAnOwnerAfterARestart(t *testing.T) {
	t.Parallel()
	m := start(t, sites(medium.Satellite, 0))
	call := labtest.Call(t, m.phone, m.Far, meter.CallOptions{})
	for _, gateway := range []*lab.Node{m.remote, m.west} {
		gateway.Restart()
		must(t, m.AwaitMesh(patience, m.Nodes...))
		m.roam(m.west)
		must(t, labtest.AwaitCall(m.Lab, call))
		labtest.NoWrongSource(t, m.Lab, call)
	}
}
