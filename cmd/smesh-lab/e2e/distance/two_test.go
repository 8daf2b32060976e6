package distance

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/gateway/owner"
	"smesh/shared/node/control"
)

func (m *mesh) settlements() (count int) {
	m.t.Helper()
	for _, gateway := range m.Gateways() {
		events, err := gateway.Events(0)
		must(m.t, err)
		for _, e := range events {
			if e.Kind == control.EventSettle && e.Client == m.phone.MAC {
				count++
			}
		}
	}
	return count
}

// The phone's call goes by west to remote, which owns it. A neighbour fills
// west's line, so the router sends the phone's new flows to east.
func TestAClientUsesTwoGatewaysAtOnce(t *testing.T) {
	together(t, map[string]bool{"plain": false, "sticky": true}, func(t *testing.T, sticky bool) {
		at := scenario.Point{500, 0}
		m := start(t, scenario.Scenario{
			NoOffloads: true,
			Settings:   scenario.Settings{"uplink.sticky_address": strconv.FormatBool(sticky)},
			Nodes: []scenario.Node{
				{Name: "remote", Uplink: &scenario.Uplink{}},
				{Name: "west", Relay: true, Uplink: &scenario.Uplink{RateMbit: 1.5}},
				{Name: "router", At: at},
				{Name: "relay", Relay: true},
				{Name: "east", Relay: true, Uplink: &scenario.Uplink{RateMbit: 20}},
			},
			Links:   scenario.Chain("west", "router", "relay", "east"),
			Clients: []scenario.Client{{Name: "phone"}, {Name: "neighbour", At: at}},
		})
		router, host := m.Node("router"), lab.FarAddr
		chosen := func(want *lab.Node) {
			t.Helper()
			must(t, m.Await(patience, func() error {
				status, err := router.Status()
				if err == nil && status.Gateway != want.Name {
					err = fmt.Errorf("the router has chosen %q, not %s", status.Gateway, want.Name)
				}
				return err
			}))
		}
		// A busy machine can change the router's choice too, so what the flows did is counted.
		var last *lab.Node
		changes, elsewhere := 0, uint64(0)
		// opens starts flows to hosts that are new to the phone, until one leaves by a gateway.
		opens := func(want *lab.Node) {
			t.Helper()
			must(t, m.Await(patience, func() error {
				host = host.Next()
				must(t, m.Far.AddAddress(lab.UplinkInterface, netip.PrefixFrom(host, 24)))
				gateway, _ := m.datagramTo(m.listen(m.phone, 0), host)
				if gateway != last {
					last, changes = gateway, changes+1
				}
				if gateway != want {
					elsewhere++
					return errors.Join(fmt.Errorf("a new flow left by %s, not %s", gateway.Name, want.Name), m.Sleep(time.Second/2))
				}
				return nil
			}))
		}
		chosen(m.west)
		call := m.call()
		labtest.QuietIGMG(t, m.Lab) // an ask that came late would take the phone back
		m.roam(router)
		must(t, labtest.AwaitCall(m.Lab, call))
		opens(m.west)

		// The trains that measure a new wired link fill west's line for a moment, and a flood that began then would go east.
		var flood *meter.Call
		must(t, m.Await(patience, func() error {
			chosen(m.west)
			flood = labtest.Call(t, m.Client("neighbour"), m.Far, meter.CallOptions{Direction: meter.Down, Size: 1200, Interval: 4 * time.Millisecond})
			must(t, labtest.AwaitCall(m.Lab, flood))
			if gateway := m.GatewayAt(flood.Source().Addr()); gateway != m.west {
				flood.Stop()
				return fmt.Errorf("the flood comes by %s", gateway.Name)
			}
			return nil
		}))
		chosen(m.east)
		opens(m.east)
		before := m.settlements() - changes
		held := m.west.Count("packets_held") + m.remote.Count("packets_held") - elsewhere
		for range 3 {
			must(t, m.Sleep(owner.Linger*2/3))
			opens(m.east)
		}
		if n := int(m.west.Count("packets_held") + m.remote.Count("packets_held") - held - elsewhere); n > 0 {
			t.Errorf("%d packets of the call were held", n)
		}
		if n := m.settlements() - before - changes; n > 0 {
			t.Errorf("the phone was settled %d times more often than its new flows changed gateways", n)
		}
		if gateway, _ := m.datagram(m.listen(m.phone, 0)); sticky != (gateway == m.remote) {
			t.Errorf("a new flow to the call's host left by %s", gateway.Name)
		}
		flood.Stop()
		must(t, labtest.AwaitCall(m.Lab, call))
		labtest.NoWrongSource(t, m.Lab, call)
	})
}
