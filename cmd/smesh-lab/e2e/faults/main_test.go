// Package faults_test checks the real daemons through failures, restarts,
// meddling with the kernel, and clients that misbehave.
package faults_test

import (
	"fmt"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const patience = labtest.Patience

var must = labtest.Must

// diamond has two routers that each reach the gateway through either of two
// relays. Clients start at a.
func diamond(mode config.Mode, clients int) scenario.Scenario {
	s := scenario.Scenario{
		Mode: mode,
		Nodes: []scenario.Node{
			{Name: "gw", Relay: true, Uplink: &scenario.Uplink{}},
			{Name: "left", Relay: true}, {Name: "right", Relay: true},
			{Name: "a"}, {Name: "b", At: scenario.Point{1000, 0}},
		},
		Links: append(scenario.Chain("gw", "left", "a", "right", "gw"), scenario.Chain("left", "b", "right")...),
	}
	for i := range clients {
		s.Clients = append(s.Clients, scenario.Client{Name: fmt.Sprint("client-", i)})
	}
	return s
}

// start also waits for the links that the mesh could do without.
func start(t *testing.T, s scenario.Scenario) *lab.Lab {
	t.Helper()
	l := labtest.Start(t, s)
	for _, n := range l.Nodes {
		must(t, l.Await(patience, func() error {
			status, err := n.Status()
			ends := 0
			for _, node := range status.Nodes {
				ends += len(node.Links)
			}
			if err == nil && ends < 2*len(l.Links) {
				err = fmt.Errorf("%s sees %d ends of %d links", n.Name, ends, len(l.Links))
			}
			return err
		}))
	}
	return l
}

// traffic is a call and a download of one client.
type traffic struct {
	t        *testing.T
	lab      *lab.Lab
	call     *meter.Call
	download *meter.Transfer
}

func startTraffic(t *testing.T, l *lab.Lab, c *lab.Client) traffic {
	t.Helper()
	return trafficWith(t, l, c, l.Far)
}

func trafficWith(t *testing.T, l *lab.Lab, c *lab.Client, far meter.Host) traffic {
	t.Helper()
	return traffic{t, l, labtest.Call(t, c, far, meter.CallOptions{}), labtest.Transfer(t, c, far, meter.TransferOptions{RateMbit: 1})}
}

func (x traffic) flows() {
	x.t.Helper()
	must(x.t, labtest.AwaitCall(x.lab, x.call))
}

// end checks that both have survived, and returns how many packets the call lost.
func (x traffic) end() int {
	x.t.Helper()
	x.flows()
	must(x.t, x.download.Stop().Err)
	up, down := x.call.Stop()
	x.t.Logf("up: %v; down: %v", up.Stats(), down.Stats())
	labtest.NoWrongSource(x.t, x.lab, x.call)
	return up.Stats().Lost + down.Stats().Lost
}

func shell(t *testing.T, run func(string, ...string) (string, error), script string) {
	t.Helper()
	if out, err := run("sh", "-ec", script); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}
