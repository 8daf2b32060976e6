package wired_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
)

func (p *pair) run(n *lab.Node, args ...string) string {
	p.t.Helper()
	out, err := n.Output(n.Command(args...))
	must(p.t, err)
	return strings.TrimSpace(out)
}

func TestAJoinAcrossASlowLine(t *testing.T) {
	t.Parallel()
	for name, profile := range map[string]medium.Profile{"satellite": medium.Satellite, "a round trip of 2.5 s": {RoundTrip: 2500 * ms}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := build(t, scenario.Uplink{}, scenario.Uplink{Profile: profile})
			must(t, os.Remove(p.east.KeyFile()))
			p.start(p.west)
			must(t, p.AwaitMesh(patience, p.west))
			token, began := p.run(p.west, "invite"), time.Now()
			if profile == medium.Satellite {
				stall := time.AfterFunc(900*ms, func() { p.east.Uplink.Stall(2 * time.Second) })
				defer stall.Stop()
			}
			p.run(p.east, "join", token)
			t.Log("joined after", time.Since(began).Round(ms))
			if p.run(p.east, "key") != p.run(p.west, "key") {
				t.Error("the keys differ")
			}
		})
	}
}

func TestARotationAcrossASatelliteAndAStallCutsNobodyOff(t *testing.T) {
	t.Parallel()
	p := build(t, scenario.Uplink{}, scenario.Uplink{Profile: medium.Satellite}).serve()
	began := time.Now()
	p.east.Uplink.Stall(2 * time.Second)
	p.run(p.west, "rotate")
	p.awaitRotation(p.Nodes...)
	t.Log("rotated after", time.Since(began).Round(ms))
	for _, n := range p.Nodes {
		if deaf := n.Count("control_other_key"); deaf > 0 {
			t.Errorf("%s could not read %d messages", n.Name, deaf)
		}
	}
}

// WireGuard's session needs no mesh key, and so goes on working.
func TestAGatewayThatMissedARotationCatchesUpBesideALiveTunnel(t *testing.T) {
	t.Parallel()
	p := build(t, scenario.Uplink{}, scenario.Uplink{}).serve()
	must(t, p.east.Nft("table inet deaf { chain input { type filter hook input priority 0; udp dport { 4796, 4797 } drop; }; }"))
	p.run(p.west, "rotate")
	p.awaitRotation(p.west)
	must(t, p.east.Nft("delete table inet deaf"))
	p.awaitRotation(p.east)
	must(t, p.AwaitMesh(patience, p.Nodes...))
}

func (p *pair) awaitRotation(nodes ...*lab.Node) {
	p.t.Helper()
	must(p.t, p.Await(patience, func() error {
		for _, n := range nodes {
			if n.Count("key_rotations") == 0 {
				return fmt.Errorf("%s still takes the old key", n.Name)
			}
		}
		return nil
	}))
}
