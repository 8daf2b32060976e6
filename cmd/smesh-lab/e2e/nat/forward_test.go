package nat

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

const (
	publicPort, serverPort = 8080, 80
	forwardRules           = `[{protocol: tcp, port: 8080, to: "10.1.0.1:80"}, {protocol: udp, port: 8080, to: "10.1.0.1:80"}]`
)

// server is the phone, with a port that some gateways forward to.
type server struct {
	*site
	tcp net.Listener
	udp socket
}

func serve(t *testing.T, changes ...func(*scenario.Scenario)) server {
	s := server{site: start(t, append(changes, func(spec *scenario.Scenario) {
		spec.Nodes[0].Settings = scenario.Settings{"uplink.forward": forwardRules}
		spec.Nodes[2].Uplink.Profile.RoundTrip = 60 * time.Millisecond // more than a reset waits for a gateway that is no candidate
		spec.Clients[0].Address = netip.MustParseAddr("10.1.0.1")
	})...)}
	return s.open()
}

func (s server) open() server {
	must(s.t, s.phone.Do(func() (err error) {
		s.tcp, err = net.ListenTCP("tcp", &net.TCPAddr{Port: serverPort})
		return err
	}))
	s.OnClose(s.tcp.Close)
	s.udp = s.client(s.phone, serverPort)
	return s
}

func (s *site) portAt(gateway *lab.Node) netip.AddrPort {
	return netip.AddrPortFrom(s.public(gateway), publicPort)
}

// visit opens a connection and a UDP flow from the Internet, and returns what uses them again.
func (s server) visit(gateway *lab.Node) (again func()) {
	s.t.Helper()
	far, near := s.accept(dial(s.Far.Namespace, 0, s.portAt(gateway), patience))
	same(s.t, "the visitor's address", addrOf(near.RemoteAddr()), addrOf(far.LocalAddr()))
	peer := s.peer()
	again = func() {
		s.t.Helper()
		s.carries(far, near)
		same(s.t, "the datagram's source", peer.reach(s.portAt(gateway), s.udp, 2000), peer.at())
		same(s.t, "the answer's source", s.udp.reach(peer.at(), peer, 10), s.portAt(gateway))
	}
	again()
	return again
}

func (s server) accept(far net.Conn, err error) (_, near net.Conn) {
	s.t.Helper()
	must(s.t, err)
	near, err = s.tcp.Accept()
	must(s.t, err)
	return far, near
}

func (s server) hairpin() {
	s.t.Helper()
	far, near := s.accept(dial(s.other.Namespace, 0, s.portAt(s.home), patience))
	s.carries(far, near)
	same(s.t, "a neighbour's address", addrOf(near.RemoteAddr()).Addr(), s.public(s.home))
	neighbour := s.client(s.other, 0)
	from := neighbour.reach(s.portAt(s.home), s.udp, 10)
	same(s.t, "a neighbour's address", from.Addr(), s.public(s.home))
	same(s.t, "the answer's source", s.udp.reach(from, neighbour, 10), s.portAt(s.home))
}

// settleAbroad makes the other gateway take the server's new flows for its own.
func (s server) settleAbroad() {
	s.t.Helper()
	same(s.t, "a new port's address", s.client(s.phone, 0).stun().Addr(), s.public(s.abroad))
}

func (s server) followsARoam() {
	before := s.visit(s.home)
	s.hairpin()
	s.roam()
	before()
	s.settleAbroad()
	after := s.visit(s.home)
	s.settleAbroad()
	s.hairpin()
	s.phone.Roam(s.Node("router"), lab.Roam{})
	must(s.t, s.phone.AwaitRouter(patience, s.Node("router")))
	before()
	after()
	same(s.t, "packets with a private source", s.Internet.Forged(), 0)
}

func TestForwardedPortsFollowTheirClient(t *testing.T) {
	s := serve(t)
	s.followsARoam()

	flows, err := s.home.Flows()
	must(t, err)
	for _, protocol := range []string{"tcp", "udp"} {
		if !slices.ContainsFunc(flows, func(f control.Flow) bool {
			return f.Inbound && f.Protocol == protocol && f.Client == s.udp.at() && f.Public == s.portAt(s.home) && f.Remote.Addr() != f.Public.Addr()
		}) {
			t.Errorf("no inbound %s among %v", protocol, flows)
		}
	}

	same(t, "the server's own flow", s.udp.stun(), s.portAt(s.home))
	squatter := s.client(s.other, publicPort)
	public := squatter.stun()
	same(t, "what another peer sees", squatter.talk(s.peer()), public)
	if public == s.portAt(s.home) || s.connect(s.other, publicPort, s.listen(s.far)).public == s.portAt(s.home) {
		t.Error("another client's flow got the forwarded port")
	}

	peer := s.peer()
	peer.reach(s.portAt(s.home), s.udp, 10)
	s.home.Configure(scenario.Settings{"uplink.forward": "[]"})
	s.home.Restart()
	must(t, s.Await(patience, func() error {
		flows, err := s.home.Flows()
		if slices.ContainsFunc(flows, func(f control.Flow) bool { return f.Inbound }) {
			return fmt.Errorf("flows outlive their rule: %v", flows)
		}
		return err
	}))
	peer.miss(s.portAt(s.home), s.udp)
}

func TestForwardedPortsFollowToAGatewayOfTheEarlierRelease(t *testing.T) {
	s := serve(t)
	s.abroad.Stop()
	s.abroad.RunReleased(true)
	s.abroad.Start()
	must(t, s.AwaitMesh(patience, s.Nodes...))
	s.followsARoam()
}

func TestTwoGatewaysForwardToOnePort(t *testing.T) {
	for _, sticky := range []string{"false", "true"} {
		t.Run("sticky_address "+sticky, func(t *testing.T) {
			s := serve(t, func(spec *scenario.Scenario) {
				spec.Settings = scenario.Settings{"uplink.forward": forwardRules, "uplink.sticky_address": sticky}
			})
			var visits []func()
			for _, gateway := range []*lab.Node{s.abroad, s.home, s.abroad} {
				visits = append(visits, s.visit(gateway))
			}
			s.roam()
			visits = append(visits, s.visit(s.home), s.visit(s.abroad))
			for _, again := range visits {
				again()
			}
		})
	}
}
