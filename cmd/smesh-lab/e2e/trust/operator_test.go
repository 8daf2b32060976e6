package trust_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

// says runs a command, whose output must hold all of the words.
func says(t *testing.T, n *lab.Node, args []string, words ...string) string {
	t.Helper()
	out := run(t, n, args...)
	for _, word := range words {
		if !strings.Contains(out, word) {
			t.Errorf("%v on %s does not say %q:\n%s", args, n.Name, word, out)
		}
	}
	return out
}

// advice returns the arguments of the first command that a warning's remedy quotes.
func advice(t *testing.T, n *lab.Node, warning string) []string {
	t.Helper()
	status, err := n.Status()
	labtest.Must(t, err)
	for _, w := range status.Warnings {
		if parts := strings.Split(w.Remedy, "`"); w.Name == warning && len(parts) > 1 {
			return strings.Fields(parts[1])[1:]
		}
	}
	t.Fatalf("%s has no warning %s with a command: %v", n.Name, warning, status.Warnings)
	return nil
}

func TestTheAdviceAboutAStaleKeyAndAboutOneSignerWorks(t *testing.T) {
	t.Parallel()
	s := chain("gw1", "r", "gw2")
	s.Nodes[2].Manual = true
	l := labtest.Start(t, s)
	first, second := l.Node("gw1"), l.Node("gw2")
	run(t, first, "rotate")
	awaitWarning(t, l, first, "gw1 is the only signer")
	awaitOldKeyRetired(t, l, first, l.Node("r"))

	second.Start()
	awaitWarning(t, l, second, "another mesh key")
	labtest.Must(t, os.WriteFile(second.KeyFile(), []byte(run(t, first, advice(t, second, "other-key")...)), 0o600))
	second.Restart()
	awaitOneMesh(t, l, l.Nodes...)

	awaitWarning(t, l, second, "gw1 is the only signer")
	run(t, first, advice(t, second, "signers")...)
	await(t, l, l.Gateways(), "no warning about signers", func(s control.Status) bool { return !warns(s, "signer") })
	first.Kill()
	says(t, second, []string{"rotate"}, "key 2")
}

func TestAnOldBackupBringsTheOnlySignerBack(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, chain("gw", "r"))
	gw, r, saved := l.Node("gw"), l.Node("r"), filepath.Join(t.TempDir(), "gw.backup")
	run(t, gw, "invite")
	refused(t, gw, []string{"backup", gw.KeyFile()}, "no backup")
	run(t, gw, "backup", saved)
	run(t, gw, "backup", saved)
	refused(t, gw, []string{"restore", saved}, "running")
	refused(t, r, []string{"restore", saved}, "smesh-gateway restore")
	run(t, gw, "rotate")
	run(t, gw, "settings", "set", file(t, "# after the backup", 0o600))
	awaitOldKeyRetired(t, l, gw, r)

	gw.Kill()
	refused(t, gw, []string{"restore", saved}, "membership.json", "--force")
	refused(t, gw, []string{"restore", file(t, "{}", 0o600)}, "damaged")
	says(t, gw, []string{"restore", "--force", saved}, "membership.json.old")
	for _, lost := range []string{gw.StateDir(), gw.KeyFile(), gw.SettingsFile()} {
		labtest.Must(t, os.RemoveAll(lost))
	}
	run(t, gw, "restore", saved)
	gw.Start()
	awaitOneMesh(t, l, gw, r)
	says(t, gw, []string{"settings", "show"}, "after the backup")
	says(t, gw, []string{"rotate"}, "key 2")
	awaitOneMesh(t, l, gw, r)
}

func TestAnOperatorLooksUpAndComparesFromAnyGateway(t *testing.T) {
	t.Parallel()
	s := chain("gw1", "attic", "gw2", "shed")
	s.Nodes[1].Settings = scenario.Settings{"dhcp.lease_time": "7m"}
	s.Clients = []scenario.Client{{Name: "phone", At: s.Nodes[3].At}}
	l := labtest.Build(t, s)
	l.Node("attic").AddNetwork("guest")
	labtest.Must(t, l.Start())
	gw, phone := l.Node("gw1"), l.Client("phone")
	labtest.Must(t, labtest.AwaitCall(l, labtest.Call(t, phone, l.Far, meter.CallOptions{})))
	labtest.Must(t, l.Await(labtest.Patience, func() error { _, err := phone.SeenBy(gw); return err }))

	for _, who := range []string{"Phone", phone.Addr().String(), strings.ToUpper(strings.ReplaceAll(phone.MAC.String(), ":", "-"))} {
		says(t, gw, []string{"lookup", who}, phone.MAC.String(), phone.Addr().String(), "shed", "join")
	}
	says(t, l.Node("gw2"), []string{"lookup", "phone"}, l.Far.Addr().String())
	status, err := gw.Status()
	labtest.Must(t, err)
	attic := status.Nodes[0]
	for _, who := range []string{"attic", attic.Address.String(), attic.ID.String(), attic.MACs[0].String(), l.Node("attic").Networks["guest"].MAC.String()} {
		if out := says(t, gw, []string{"lookup", who, "--json"}, attic.ID.String()); strings.Contains(out, "phone") {
			t.Errorf("attic comes with another router's client:\n%s", out)
		}
	}
	refused(t, gw, []string{"lookup", "nobody"}, "no client or node")

	const kept = `{mac: "02:00:5e:00:00:01", address: 10.7.0.1}`
	before := "dhcp: {fixed: [" + kept + "]}"
	run(t, gw, "settings", "set", file(t, before, 0o600))
	awaitRestart(t, l, gw)
	says(t, gw, []string{"settings", "diff", file(t, "mesh: {prefix: 10.0.0.0/8}\n"+before, 0o600)}, "No setting would change")
	refused(t, gw, []string{"settings", "diff", file(t, "dhcp: {lease_time: 30}", 0o600)}, "dhcp.lease_time")
	after := file(t, "dhcp: {lease_time: 9m, fixed: ["+kept+`, {mac: "02:00:5e:00:00:02", address: 10.7.0.9}]}`, 0o600)
	if out := says(t, gw, []string{"settings", "diff", after}, "+ 9m", "set it: attic\n", "10.7.0.9"); strings.Contains(out, "10.7.0.1}") {
		t.Errorf("a lease that stays is shown as a change:\n%s", out)
	}
	if shown := run(t, gw, "settings", "show"); shown != before {
		t.Errorf("diff has published %q", shown)
	}

	l.Node("shed").Kill()
	await(t, l, []*lab.Node{gw}, "shed gone", func(s control.Status) bool { return !lists(s, "shed") })
	says(t, gw, []string{"lookup", "shed"}, "out of reach", "node-down")
}
