package gateway

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

func TestConnectionsKeepTheirGatewayThereAndBack(t *testing.T) {
	m := start(t, islands())
	old, down, up := m.call(meter.CallOptions{}), m.transfer(meter.Down), m.transfer(meter.Up)
	m.goEast()
	m.flowing(old)
	young := m.call(meter.CallOptions{})
	if got := m.GatewayAt(young.Source().Addr()); got != m.east {
		t.Errorf("a new call left from %s", young.Source())
	}
	flows, err := m.east.Flows()
	must(t, err)
	for owner, call := range map[string]*meter.Call{"west": old, "east": young} {
		if !slices.ContainsFunc(flows, func(f control.Flow) bool {
			return f.Protocol == "udp" && f.Owner == owner && f.Public.Addr() == call.Source().Addr()
		}) {
			t.Errorf("east does not list the call that %s owns: %v", owner, flows)
		}
	}
	m.advancing(down)
	m.advancing(up)
	m.goWest()
	m.flowing(old)
	m.flowing(young)
	m.intact(down, up)
	labtest.NoWrongSource(t, m.Lab, old, young)
}

func TestEveryProtocolKeepsItsGateway(t *testing.T) {
	m := start(t, islands())
	round := 0
	type pair struct {
		name     string
		from, to net.PacketConn
		at       net.Addr
		wrap     func([]byte) []byte
	}
	plain := func(data []byte) []byte { return data }
	far := &net.IPAddr{IP: lab.FarAddr.AsSlice()}
	pairs := []pair{
		{"one-way UDP", m.listen(m.phone.Namespace, "udp4", ":0"), m.listen(m.Far.Namespace, "udp4", ":7000"), udp(lab.FarAddr, 7000), plain},
		{"protocol 253", m.listen(m.phone.Namespace, "ip4:253", ""), m.listen(m.Far.Namespace, "ip4:253", ""), far, plain},
		{"ping", m.listen(m.phone.Namespace, "ip4:1", ""), m.listen(m.Far.Namespace, "ip4:1", ""), far, func(data []byte) []byte {
			echo, _ := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: 77, Seq: round, Data: data}}).Marshal(nil)
			return echo
		}},
	}
	ntp := pair{"NTP", m.listen(m.phone.Namespace, "udp4", ":0"), m.listen(m.Far.Namespace, "udp4", ":123"), udp(lab.FarAddr, 123), plain}
	check := func(p pair, want *lab.Node) {
		t.Helper()
		round++
		// One packet must do: the first of each flow is held, and then released.
		source, err := probe(p.from, p.to, p.at, p.wrap(fmt.Appendf(nil, "round %8d", round)), patience)
		if err != nil || host(source) != want.Uplink.Public() {
			t.Errorf("%s arrived from %v (%v), want %s", p.name, source, err, want.Name)
		}
	}
	for _, p := range append(pairs, ntp) {
		check(p, m.west)
	}
	m.phone.Roam(m.east, lab.Roam{})
	must(t, m.phone.AwaitRouter(patience, m.east))
	for _, p := range pairs {
		check(p, m.west)
	}
	check(ntp, m.east)
	if m.east.Count("packets_held") == 0 {
		t.Error("east held no packet")
	}
}

func TestFiveThousandFlowsFollowTheirClient(t *testing.T) {
	const flows, firstPort = 5000, 10000
	m := start(t, islands())
	must(t, m.Far.Nft(fmt.Sprintf(`table ip test {
		counter west {}; counter other {}
		chain input { type filter hook input priority 0; udp dport %d-%d ip saddr %s counter name west drop; udp dport %[1]d-%[2]d counter name other drop; }
	}`, firstPort, firstPort+flows-1, m.west.Uplink.Public())))
	socket, sent := m.listen(m.phone.Namespace, "udp4", ":0"), 0
	sendAll := func() {
		for port := range uint16(flows) {
			_, err := socket.WriteTo([]byte("x"), udp(lab.FarAddr, firstPort+port))
			must(t, err)
			if sent++; sent%250 == 0 { // within what the queues on the way hold
				must(t, m.Await(patience, func() error {
					if got, err := m.Far.Counter("test", "west"); err != nil || got != sent {
						other, _ := m.Far.Counter("test", "other")
						return fmt.Errorf("%d of %d packets came through west, and %d another way (%v)", got, sent, other, err) //nolint:errorlint // may be nil
					}
					return nil
				}))
			}
		}
	}
	sendAll()
	m.phone.Roam(m.east, lab.Roam{})
	must(t, m.phone.AwaitRouter(patience, m.east))
	sendAll()
	events, err := m.east.Events(0)
	must(t, err)
	at := slices.IndexFunc(events, func(e control.Event) bool { return e.Kind == control.EventSettle })
	if at < 0 || events[at].Client != m.phone.MAC {
		t.Fatalf("no event says that the client settled: %v", events)
	}
	t.Logf("settled in %.1f ms (%s)", events[at].DurationMS, events[at].Reason)
}

func TestStraySegmentsOfALiveConnectionDoNotEndIt(t *testing.T) {
	m := start(t, islands())
	download := m.transfer(meter.Down)
	flows, err := m.west.Flows()
	must(t, err)
	at := slices.IndexFunc(flows, func(f control.Flow) bool { return f.Public == download.Source() })
	if at < 0 {
		t.Fatalf("west does not list the download: %v", flows)
	}
	// Connection tracking calls it invalid, for having no flag and no checksum.
	stray := make([]byte, 20)
	binary.BigEndian.PutUint16(stray, flows[at].Client.Port())
	binary.BigEndian.PutUint16(stray[2:], flows[at].Remote.Port())
	stray[12] = 5 << 4
	raw := m.listen(m.phone.Namespace, "ip4:6", "")
	for range 5 {
		_, err := raw.WriteTo(stray, &net.IPAddr{IP: lab.FarAddr.AsSlice()})
		must(t, err)
		m.advancing(download)
	}
	if status, _ := m.west.Status(); status.Counters["packets_held"] < 5 || status.Counters["resets_sent"] > 0 || len(status.Warnings) > 0 {
		t.Errorf("counters %v, warnings %v", status.Counters, status.Warnings)
	}
	m.goEast() // west's conntrack must still answer
	m.intact(download)
	labtest.NoWrongSource(t, m.Lab)
}

func TestStickyAddress(t *testing.T) {
	s := islands()
	s.Settings = scenario.Settings{"uplink.sticky_address": "true"}
	m := start(t, s)
	second := lab.FarAddr.Next()
	must(t, m.Far.AddAddress(lab.UplinkInterface, netip.PrefixFrom(second, 24)))
	far, live := m.listen(m.Far.Namespace, "udp4", ":7000"), m.call(meter.CallOptions{})
	m.phone.Roam(m.east, lab.Roam{})
	m.flowing(live)
	before := labtest.QuietIGMG(t, m.Lab)
	for to, want := range map[netip.Addr]*lab.Node{lab.FarAddr: m.west, second: m.east} {
		if source := m.reach(m.listen(m.phone.Namespace, "udp4", ":0"), far, udp(to, 7000), []byte(to.String())); host(source) != want.Uplink.Public() {
			t.Errorf("a new flow to %s came from %s, want %s", to, source, want.Name)
		}
	}
	if gateway, err := m.phone.Gateway(patience); gateway != m.west {
		t.Errorf("a new connection to the host of the call did not leave by west (%v)", err)
	}
	if sent := m.east.Count("igmg_sent") + m.west.Count("igmg_sent") - before; sent != 0 {
		t.Errorf("the new flows caused %d IGMG messages", sent)
	}
}

func TestLargePacketsWithNoHelpFromTheClient(t *testing.T) {
	for _, behindNAT := range []int{0, 2} {
		s := islands()
		t.Run(s.Nodes[behindNAT].Name+" behind a NAT", func(t *testing.T) {
			s.NoOffloads = true
			s.Nodes[0].Uplink.MTU, s.Nodes[2].Uplink.MTU, s.Nodes[behindNAT].Uplink.NAT = 1492, 1492, true
			m := start(t, s)
			m.run(m.phone, "ip", "link", "set", lab.AccessInterface, "mtu", "1500")
			must(t, m.phone.Nft("table ip deaf { chain input { type filter hook input priority 0; ip protocol icmp drop; }; }"))
			withoutDF := func() *meter.Call { // the switch counts when a socket is made
				must(t, m.phone.Sysctl("net.ipv4.ip_no_pmtu_disc", "1"))
				defer func() { must(t, m.phone.Sysctl("net.ipv4.ip_no_pmtu_disc", "0")) }()
				return m.call(meter.CallOptions{Size: 1472})
			}
			call, down, up := withoutDF(), m.transfer(meter.Down), m.transfer(meter.Up)
			m.flowing(call)
			m.advancing(down)
			m.advancing(up)
			m.goEast()
			m.flowing(call)
			m.flowing(withoutDF())
			m.intact(down, up, m.transfer(meter.Down), m.transfer(meter.Up))
			labtest.NoWrongSource(t, m.Lab, call)
		})
	}
}

func TestGatewaysOfOneIslandFindEachOther(t *testing.T) {
	s := island()
	s.Nodes[0].Uplink.Peers, s.Nodes[2].Uplink.Peers = []string{}, []string{}
	m := start(t, s)
	must(t, m.Await(patience, func() error {
		routes, err := m.west.Routes()
		if !slices.ContainsFunc(routes, func(r control.Route) bool { return r.Node == "east" && r.Interface == "smesh-wire" }) {
			return fmt.Errorf("west does not reach east by wire: %v (%v)", routes, err) //nolint:errorlint // may be nil
		}
		return nil
	}))
}
