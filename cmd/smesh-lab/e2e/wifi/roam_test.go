//go:build wifi

package wifi

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/hwsim"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// maxOutage is below the second for which a Linux station stalls when nobody
// tells it the gateway's MAC after a roam.
const maxOutage = 500 * time.Millisecond

// meshChain builds nodes on an 802.11s backbone, where each hears only those next to it.
func meshChain(t *testing.T, encrypted bool, nodes []scenario.Node, clients ...scenario.Client) (site, []*hwsim.Radio) {
	t.Helper()
	s := newSite(t, scenario.Scenario{Nodes: nodes, Clients: clients})
	var backbone []*hwsim.Radio
	for i, n := range s.Nodes {
		backbone = append(backbone, s.radio(n.Namespace, lab.RadioInterface))
		if encrypted {
			s.joinEncryptedMesh(backbone[i])
		} else {
			labtest.Must(t, backbone[i].JoinMesh())
		}
		if i > 0 {
			s.SetSignal(backbone[i-1], backbone[i], near)
		}
	}
	return s, backbone
}

func TestWPA2RoamAcrossGateways(t *testing.T) { roamAcrossGateways(t, "WPA-PSK", 0) }

func TestFTRoamAcrossGateways(t *testing.T) { roamAcrossGateways(t, "FT-PSK", 2) }

// roamAcrossGateways takes a phone from west to east and back. The eastern
// router has its radio in a bridge, as on OpenWrt. With FT the backbone is
// encrypted, so that both kinds are tried.
func roamAcrossGateways(t *testing.T, keyManagement string, fastTransitions int) {
	s, _ := meshChain(t, keyManagement == "FT-PSK", []scenario.Node{
		{Name: "gw-west", Relay: true, Uplink: &scenario.Uplink{}},
		{Name: "west"},
		{Name: "east", Settings: scenario.Settings{"access.interface": "br0"}},
		{Name: "gw-east", Relay: true, Uplink: &scenario.Uplink{}},
	}, scenario.Client{Name: "phone"})
	phone := s.Client("phone")
	west, east := s.radio(s.Node("west").Namespace, lab.AccessInterface), s.radio(s.Node("east").Namespace, lab.AccessInterface)
	radio := s.clientRadio(phone)
	s.SetSignal(radio, west, near)
	s.SetSignal(radio, east, far)
	westAP, eastAP := s.accessPoint(west), s.accessPoint(east, "bridge=br0")
	labtest.Must(t, east.Up("br0")) // hostapd makes the bridge, but leaves it down
	st := s.connect(radio, west, keyManagement)
	labtest.Must(t, s.Start())
	s.awaitWiredLink(s.Node("gw-east"))
	labtest.Must(t, phone.AwaitGateway(labtest.Patience, s.Node("gw-west")))

	call := labtest.Call(t, phone, s.Far, meter.CallOptions{})
	download := labtest.Transfer(t, phone, s.Far, meter.TransferOptions{RateMbit: 0.3})
	for _, stop := range []struct {
		name     string
		from, to *hwsim.Radio
	}{{"east", west, east}, {"west", east, west}} {
		began, onWire := time.Now(), wireGuardBytes(t, s.Node("gw-east"))
		s.SetSignal(radio, stop.to, near)
		labtest.Must(t, s.Sleep(100*time.Millisecond))
		st.roam(stop.to)
		s.Part(radio, stop.from)
		labtest.Must(t, phone.AwaitRouter(labtest.Patience, s.Node(stop.name)))
		labtest.Must(t, phone.AwaitGateway(labtest.Patience, s.Node("gw-"+stop.name)))
		s.awaitProgress(download, 64<<10)
		s.survived(call, began, stop.name)
		// A call's 50 packets a second alone make 10 kB.
		if n := wireGuardBytes(t, s.Node("gw-east")) - onWire; stop.to == east && n < 10_000 {
			t.Errorf("the roamed flows put only %d bytes on the wired link", n)
		}
	}
	call.Stop()
	labtest.Must(t, download.Stop().Err)
	labtest.NoWrongSource(t, s.Lab, call)
	if n := strings.Count(westAP.Log()+eastAP.Log(), "authentication OK (FT)"); n != fastTransitions {
		t.Errorf("hostapd saw %d fast transitions, want %d", n, fastTransitions)
	}
	if n := strings.Count(phone.DHCP().Log(), ": address "); n != 1 {
		t.Errorf("the phone took %d leases, want 1", n)
	}

	// Only nl80211 can tell the router of either.
	s.await(func() error {
		seen, err := phone.SeenBy(s.Node("west"))
		if err == nil && seen.Quality == nil {
			err = fmt.Errorf("west knows no signal of the phone: %+v", seen)
		}
		return err
	})
	st.disconnect()
	s.await(func() error {
		if seen, _ := phone.SeenBy(s.Node("west")); seen.Router != "" {
			return fmt.Errorf("the phone has left, yet %s serves it", seen.Router)
		}
		return nil
	})
}

// survived judges a call since the start of a roam.
func (s site) survived(call *meter.Call, began time.Time, to string) {
	s.t.Helper()
	up, down := call.Traces()
	for direction, trace := range map[string]meter.Trace{"up": up, "down": down} {
		stats := trace.Settled().Between(began, time.Now()).Stats()
		s.t.Logf("to %s, %s: %v", to, direction, stats)
		if stats.Sent == stats.Lost || stats.Outage > maxOutage {
			s.t.Errorf("the call did not survive the roam to %s", to)
		}
	}
}

func (s site) awaitProgress(transfer *meter.Transfer, bytes int64) {
	s.t.Helper()
	goal := transfer.Received() + bytes
	s.await(func() error {
		if n := transfer.Received(); n < goal {
			return fmt.Errorf("the transfer stands at %d bytes, short of %d", n, goal)
		}
		return nil
	})
}

func (s site) awaitWiredLink(gateway *lab.Node) {
	s.t.Helper()
	s.await(func() error {
		for _, link := range linksOf(gateway) {
			if link.Wired {
				return nil
			}
		}
		return fmt.Errorf("%s has no wired link", gateway.Name)
	})
}

// wireGuardBytes returns what the gateway has sent through the kernel's WireGuard.
func wireGuardBytes(t *testing.T, gateway *lab.Node) uint64 {
	t.Helper()
	link, err := gateway.Netlink.LinkByName("smesh-wg")
	labtest.Must(t, err)
	if link.Type() != "wireguard" {
		t.Fatalf("the kernel has WireGuard, yet %s uses a %s device", gateway.Name, link.Type())
	}
	return link.Attrs().Statistics.TxBytes
}
