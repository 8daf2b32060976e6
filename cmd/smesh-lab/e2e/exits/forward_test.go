package exits_test

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestPortsAreForwardedOnAnExitAndOnASiteThatBlocks(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Nodes[1].Uplink.NAT = false
	s.Nodes[1].Uplink.Peers, s.Nodes[4].Uplink.Peers = []string{"exit"}, []string{"exit"}
	s.Settings = scenario.Settings{"uplink.without_exit": "block", "uplink.forward": `[{protocol: tcp, port: 8080, to: "10.1.0.1:80"}]`}
	s.Clients[0].Address = netip.MustParseAddr("10.1.0.1")
	m := start(t, s)
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	var server net.Listener
	m.must(m.phone.Do(func() (err error) { server, err = net.Listen("tcp4", ":80"); return err }))
	defer server.Close()

	for _, gateway := range []string{"exit", "dsl"} {
		m.must(m.Far.Do(func() error {
			visitor, err := net.DialTimeout("tcp4", netip.AddrPortFrom(m.Node(gateway).Uplink.Public(), 8080).String(), patience)
			if err != nil {
				return fmt.Errorf("visit %s: %w", gateway, err)
			}
			m.OnClose(visitor.Close)
			return nil
		}))
		visit, err := server.Accept()
		m.must(err)
		m.OnClose(visit.Close)
		if from := visit.RemoteAddr().(*net.TCPAddr).AddrPort().Addr(); from != lab.FarAddr {
			t.Errorf("the visitor by %s comes from %s", gateway, from)
		}
	}
}
