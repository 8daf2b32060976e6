package gateway

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
	"smesh/shared/node/control"
)

// dualStack is islands with IPv6 on both lines.
func dualStack() scenario.Scenario {
	s := islands()
	s.Nodes[0].Uplink.IPv6, s.Nodes[2].Uplink.IPv6 = true, true
	return s
}

// leavesBy waits until new connections of IPv6 do, and logs how long that took.
func (m *mesh) leavesBy(gateway *lab.Node, after string) {
	m.t.Helper()
	began := time.Now()
	must(m.t, m.phone.AwaitGatewayIn(addr.IPv6, patience, gateway))
	m.t.Logf("IPv6 leaves by %s %v after %s", gateway.Name, time.Since(began).Round(time.Millisecond), after)
}

func (m *mesh) call6(options meter.CallOptions) *meter.Call {
	return labtest.Call(m.t, m.phone, m.Far.In(addr.IPv6), options)
}

func (m *mesh) transfer6(direction meter.Direction) *meter.Transfer {
	return labtest.Transfer(m.t, m.phone, m.Far.In(addr.IPv6), meter.TransferOptions{Direction: direction, RateMbit: 4})
}

func (m *mesh) warns(n *lab.Node, name string) {
	m.t.Helper()
	must(m.t, m.Await(patience, func() error {
		status, err := n.Status()
		if err == nil && !slices.ContainsFunc(status.Warnings, func(w control.Warning) bool { return w.Name == name }) {
			err = fmt.Errorf("%s warns of %v, and not of %s", n.Name, status.Warnings, name)
		}
		return err
	}))
}

func TestIPv6SurvivesAWalkAcrossNarrowLinesOfTwoProviders(t *testing.T) {
	s := dualStack()
	s.NoOffloads, s.Nodes[0].Uplink.MTU, s.Nodes[2].Uplink.NAT = true, 1400, true
	m := start(t, s.Over(medium.WiFi, medium.Fibre))
	m.leavesBy(m.west, "the start")
	call, down, up := m.call6(meter.CallOptions{}), m.transfer6(meter.Down), m.transfer6(meter.Up)

	m.west.Uplink.Stall(time.Second)
	m.goEast()
	m.leavesBy(m.east, "a roam")
	later := m.call6(meter.CallOptions{Size: 1452})
	m.flowing(call)
	m.advancing(down)
	m.east.Restart()
	m.flowing(call)
	m.goWest()
	m.flowing(call)
	m.flowing(later)
	m.intact(down, up)
	labtest.NoWrongSource(t, m.Lab, call, later)
}

func TestIPv6LeavesWhereverThereIsAny(t *testing.T) {
	m := start(t, islands())
	ipv4 := m.call(meter.CallOptions{})
	refused := func() {
		t.Helper()
		must(t, m.Await(patience, func() error {
			_, err := m.phone.GatewayIn(addr.IPv6, time.Second)
			if errors.Is(err, syscall.ECONNREFUSED) {
				return nil
			}
			return errors.Join(errors.New("the connection did not fail at once"), err)
		}))
	}
	must(t, m.phone.AwaitAddr6(patience))
	refused()
	m.east.Uplink.SetIPv6(true)
	m.leavesBy(m.east, "it came there")
	m.west.Uplink.SetIPv6(true)
	m.leavesBy(m.west, "it came there too")

	call, download := m.call6(meter.CallOptions{Follow: true}), m.transfer6(meter.Down)
	m.advancing(download)
	since := time.Now()
	m.west.Uplink.SetDark6(true)
	m.leavesBy(m.east, "the other went dark")
	m.warns(m.west, "uplink6")
	m.reset(download, since)
	m.flowing(call)
	if nodes, err := m.router.Output(m.router.Command("nodes")); err != nil || !strings.Contains(nodes, "IPv6 down") || !strings.Contains(nodes, m.east.Uplink.Public6().String()) {
		t.Errorf("nodes printed %s%v", nodes, err)
	}
	m.east.Uplink.SetIPv6(false)
	refused()
	m.west.Uplink.SetDark6(false)
	m.leavesBy(m.west, "it came back")

	must(t, m.phone.AwaitGateway(patience, m.west))
	m.flowing(ipv4)
	labtest.NoWrongSource(t, m.Lab, ipv4)
}

func TestAProviderChangesItsPrefix(t *testing.T) {
	m := start(t, dualStack())
	m.leavesBy(m.west, "the start")
	call, download := m.call6(meter.CallOptions{Follow: true}), m.transfer6(meter.Down)
	before := call.Source()

	old := m.west.Uplink.Renumber6()
	m.leavesBy(m.west, "a new prefix") // which is now its only one to the lab
	m.advancing(download)
	if m.flowing(call); call.Source() != before {
		t.Errorf("the call moved from %s to %s while its address worked", before, call.Source())
	}
	labtest.NoWrongSource(t, m.Lab)

	since := time.Now()
	m.west.Uplink.Withdraw6(old)
	m.reset(download, since)
	if m.flowing(call); call.Source().Addr() != m.west.Uplink.Public6() {
		t.Errorf("the call comes from %s", call.Source())
	}
}

func TestAnotherGatewayTakesIPv6FromAFirewallAndFromADeadOwner(t *testing.T) {
	s := island()
	s.Nodes[0].Uplink.IPv6, s.Nodes[2].Uplink.IPv6 = true, true
	m := start(t, s)
	m.leavesBy(m.west, "the start")
	must(t, m.west.Nft("table ip6 other { chain forward { type filter hook forward priority 0; policy drop; }; }"))
	m.leavesBy(m.east, "a firewall came")
	m.warns(m.west, "forwarding6")
	must(t, m.phone.AwaitGateway(patience, m.west))
	must(t, m.west.Nft("delete table ip6 other"))
	m.leavesBy(m.west, "it went")

	download := m.transfer6(meter.Down)
	m.advancing(download)
	since := time.Now()
	m.west.Kill()
	m.west.Silence(true)
	m.leavesBy(m.east, "the owner died")
	m.reset(download, since)
}

func TestIPv6DoesNotLeaveWhereItIsOff(t *testing.T) {
	s := dualStack()
	s.Nodes[0].Settings = scenario.Settings{"uplink.ipv6": `"off"`}
	m := start(t, s)
	m.leavesBy(m.east, "the start")
	if status, err := m.west.Status(); err != nil || len(status.Warnings) > 0 {
		t.Errorf("warnings %v, error %v", status.Warnings, err)
	}
}

func TestIPv6TakesADefaultRouteOfAnotherTable(t *testing.T) {
	t.Parallel()
	l := labtest.Build(t, dualStack())
	_, err := l.Node("west").Run("sh", "-ec", "ip -6 route delete default; ip -6 route add default via fe80::1 dev eth0 table 100")
	must(t, err)
	ready(t, l).leavesBy(l.Node("west"), "the start")
}
