package nat

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

func TestTheFlowLimitBindsAStationThatChangesItsAddress(t *testing.T) {
	const limit, turns, each = 60, 6, 25
	s := start(t, func(spec *scenario.Scenario) {
		spec.Settings = scenario.Settings{"uplink.max_flows_per_client": fmt.Sprint(limit)}
		spec.Clients[0].Address = netip.MustParseAddr("10.76.0.1")
	})
	var last socket
	for turn := range byte(turns) {
		a := netip.AddrFrom4([4]byte{10, 77, turn, 1})
		_, err := s.phone.Run("ip", "-4", "address", "flush", "dev", lab.AccessInterface)
		must(t, err)
		must(t, s.phone.AddAddress(lab.AccessInterface, netip.PrefixFrom(a, 32)))
		must(t, s.phone.DefaultRoute(lab.AccessInterface, netip.MustParseAddr("10.0.0.1")))
		// The ping is a flow or is refused, and either way the gateway has seen the address.
		must(t, s.Await(patience, func() error {
			_, _ = s.phone.Run("busybox", "ping", "-c1", "-W1", "-w1", lab.FarAddr.String())
			clients, err := s.home.Clients()
			if err == nil && !slices.ContainsFunc(clients, func(c control.Client) bool { return c.Address == a }) {
				err = fmt.Errorf("%s is not served", a)
			}
			return err
		}))
		last = s.socket(s.phone.Namespace, a, 0)
		for port := range uint16(each) {
			_, _ = last.WriteToUDPAddrPort([]byte("x"), netip.AddrPortFrom(s.peerAddr, 30000+port)) // fails once it has been refused
		}
	}
	must(t, s.Sleep(time.Second)) // for the kernel's allowance of ICMP errors
	refused := s.socket(s.phone.Namespace, last.at().Addr(), 0)
	refused.send(s.peer().at(), 10)
	refused.told(syscall.EHOSTUNREACH)
	s.client(s.other, 0).stun()

	flows, err := s.home.Flows()
	must(t, err)
	flows = slices.DeleteFunc(flows, func(f control.Flow) bool { return f.Client.Addr() == s.other.Addr() })
	if len(flows) < limit-10 || len(flows) > limit+turns { // a first ping may outrun the news of its address
		t.Errorf("the station has %d flows at a limit of %d", len(flows), limit)
	}
	status, err := s.home.Status()
	must(t, err)
	named := func(w control.Warning) bool {
		return strings.Contains(w.Text, last.at().Addr().String()) && (strings.Contains(w.Text, "phone") || strings.Contains(w.Text, s.phone.MAC.String()))
	}
	if status.Counters["flows_refused"] == 0 || !slices.ContainsFunc(status.Warnings, named) {
		t.Errorf("counters %v, warnings %v", status.Counters, status.Warnings)
	}
}
