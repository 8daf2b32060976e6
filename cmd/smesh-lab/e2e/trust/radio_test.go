package trust_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// The hooks here only write down what they are told. Package wifi has real radios.
func TestRadioSettingsReachHooksOrAreRefused(t *testing.T) {
	t.Parallel()
	told := file(t, "", 0o600)
	l := labtest.Build(t, scenario.Scenario{Backbone: scenario.Range{Clear: 100, Limit: 100}, Nodes: []scenario.Node{
		{Name: "gw", Relay: true, Uplink: &scenario.Uplink{}, Settings: scenario.Settings{
			"backbone.interface": "mesh0", "radio.hook": file(t, "#!/bin/sh\necho smesh-hook 2\necho $SMESH_BACKBONE_CHANNEL >>"+told, 0o700),
		}},
		{Name: "by-hand", Settings: scenario.Settings{"radio.hook": file(t, "#!/bin/sh\n", 0o700), "radio.passphrase": "its own one"}},
	}})
	gw, other := l.Node("gw"), l.Node("by-hand")
	channel, passphrase := []string{"settings", "set", file(t, "backbone: {channel: 6}", 0o600)}, []string{"passphrase", file(t, "open sesame\n", 0o600)}
	labtest.Must(t, l.Start())
	awaitWarning(t, l, other, "ignores the other radio settings")
	refused(t, gw, channel, "by-hand has no backbone.interface")
	refused(t, gw, passphrase, "would keep the old passphrase", "by-hand")

	other.Stop()
	other.Configure(scenario.Settings{"radio.passphrase": ""})
	other.RunReleased(true)
	other.Start()
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if out, _ := gw.Output(gw.Command("settings", "diff", channel[2])); !strings.Contains(out, "too old") {
			return fmt.Errorf("diff says %s", out)
		}
		return nil
	}))
	refused(t, gw, channel, "too old: by-hand")
	refused(t, gw, passphrase, "too old: by-hand")

	run(t, gw, "revoke", "by-hand")
	run(t, gw, channel...)
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if got, _ := os.ReadFile(told); string(got) != "11\n6\n" {
			return fmt.Errorf("the hook was told of channels %q", got)
		}
		return nil
	}))
}
