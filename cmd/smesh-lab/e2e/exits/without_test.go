package exits_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

var block = scenario.Settings{"uplink.without_exit": "block"}

func TestLocalFallsBackWithAWarningAndReturns(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Settings = scenario.Settings{"mesh.fast_path": "always"}
	m := start(t, s)
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))

	m.powerOff("exit")
	m.must(m.phone.AwaitGateway(patience, m.Node("dsl")))
	m.must(m.Await(patience, func() error { return resolve(m.phone, time.Second) }))
	m.awaitWarning("router", "no-exit", "own addresses", true)
	_, end := m.talk(m.phone)

	m.powerOn("exit")
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	m.awaitWarning("router", "no-exit", "", false)
	end() // what began at the site stays there
	labtest.NoWrongSource(t, m.Lab)
}

func (m mesh) wantOffline(clients ...*lab.Client) {
	m.t.Helper()
	for _, c := range clients {
		if by, err := c.Gateway(500 * time.Millisecond); err == nil {
			m.t.Errorf("%s got out by %s", c.Name, by.Name)
		}
		if resolve(c, 300*time.Millisecond) == nil {
			m.t.Errorf("%s got an answer to a query", c.Name)
		}
	}
}

func TestBlockHoldsFromTheStartAndUnderAnOldRouter(t *testing.T) {
	t.Parallel()
	s := idealSites()
	s.Nodes[0].Manual, s.Settings = true, block
	s.Clients = append(s.Clients, scenario.Client{Name: "at-site", At: s.Nodes[1].At})
	m := build(t, s)
	m.Node("router").RunReleased(true)
	leaked := m.watchSites("dsl", "lte")
	for _, name := range []string{"dsl", "router", "relay", "lte"} {
		m.Node(name).Start()
	}
	for _, c := range m.Clients {
		c.Start()
		m.must(c.AwaitRouter(patience, c.Associated()))
	}
	m.awaitWarning("dsl", "no-exit", "block", true)
	m.awaitWarning("relay", "no-exit", "block", true)
	m.wantOffline(m.Clients...)

	m.Node("exit").Start()
	for _, c := range m.Clients {
		m.must(c.AwaitGateway(patience, m.Node("exit")))
		m.must(m.Await(patience, func() error { return resolve(c, time.Second) }))
	}
	flowing, end := m.talk(m.phone)
	m.Node("dsl").Uplink.SetDark(true)
	flowing()
	m.Node("dsl").Uplink.SetDark(false)

	m.Node("exit").Uplink.SetDark(true)
	m.awaitWarning("dsl", "no-exit", "block", true)
	m.wantOffline(m.Clients...)
	_, err := m.Node("dsl").Run("nft", "flush", "ruleset")
	m.must(err)
	m.wantOffline(m.phone)
	m.Node("exit").Uplink.SetDark(false)
	flowing()
	m.powerOff("dsl")
	end()
	if n := leaked(); n > 0 {
		t.Errorf("%d packets left from the sites' own addresses", n)
	}
}

func TestBlockEndsTheFlowsOfAnEarlierRun(t *testing.T) {
	t.Parallel()
	m := start(t, scenario.Scenario{Nodes: []scenario.Node{{Name: "site", Uplink: &scenario.Uplink{}}}, Clients: []scenario.Client{{Name: "phone"}}})
	site := m.Node("site")
	m.must(labtest.AwaitCall(m.Lab, labtest.Call(t, m.phone, m.Far, meter.CallOptions{Interval: 5 * time.Millisecond})))
	site.Stop()
	site.Configure(block)
	site.Start()
	m.awaitStatus("site", "running", func(control.Status) bool { return true }) // and perhaps not yet ready
	leaked := m.watchSites("site")
	m.awaitWarning("site", "no-exit", "block", true)
	m.wantOffline(m.phone)
	if n := leaked(); n > 0 {
		t.Errorf("%d packets left from the site's own address", n)
	}
}

func TestAnOldGatewayIsNamedAndNeverChosen(t *testing.T) {
	t.Parallel()
	m := build(t, idealSites())
	m.Node("dsl").RunReleased(true)
	m.must(m.Start())
	m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
	m.awaitWarning("router", "exit-bypassed", "dsl", true)

	exit, file := m.Node("exit"), filepath.Join(t.TempDir(), "mesh.yaml")
	m.must(os.WriteFile(file, []byte("uplink: {without_exit: block}\n"), 0o600))
	out, err := exit.Output(exit.Command("settings", "set", file))
	if err == nil || !strings.Contains(out+err.Error(), "too old: dsl") {
		t.Errorf("settings set did not refuse for dsl: %v\n%s", err, out)
	}

	m.Node("router").Configure(block)
	m.Node("router").Restart()
	m.powerOff("exit")
	m.awaitWarning("router", "no-exit", "block", true)
	m.wantOffline(m.phone)
}
