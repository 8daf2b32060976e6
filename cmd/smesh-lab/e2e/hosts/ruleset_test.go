package hosts_test

import (
	"errors"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

const hostFirewall = `table inet filter {
	chain input {
		type filter hook input priority filter; policy accept;
		tcp dport 23 drop
	}
}
`

// People save `nft list ruleset` as their firewall. If one line of ours does not
// parse, the host boots with none.
func TestSavedRulesetLoads(t *testing.T) {
	t.Parallel()
	for _, mode := range []config.Mode{config.Associated, config.Steered, config.Beacon} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			s := chain("gw-1", "r", "gw-2")
			s.Mode, s.Access = mode, scenario.Range{Clear: 20, Limit: 30}
			s.Clients = []scenario.Client{{Name: "phone", At: scenario.Point{100, 0}}}
			if mode == config.Beacon {
				s.Settings = scenario.Settings{"access.isolate": "true", "uplink.sticky_address": "true", "uplink.allow_private": "[192.168.7.0/24]", "uplink.max_flows_per_client": "100"}
			}
			s.Nodes[0].Settings = scenario.Settings{"uplink.forward": `[{protocol: tcp, port: 8080, to: "10.1.0.1:80"}, {protocol: udp, port: 8080, to: "10.1.0.1:80"}]`}
			if mode == config.Steered {
				s.Settings = scenario.Settings{"uplink.without_exit": "block"}
				s.Nodes = append(s.Nodes, exit)
			}
			l := labtest.Start(t, s)
			phone := l.Client("phone")
			labtest.Call(t, phone, l.Far, meter.CallOptions{})
			download := labtest.Transfer(t, phone, l.Far, meter.TransferOptions{RateMbit: 0.2})
			_, err := phone.Run("busybox", "ping", "-c1", "-w10", lab.FarAddr.String())
			labtest.Must(t, err)
			for _, n := range l.Nodes {
				labtest.Must(t, n.Nft(hostFirewall))
				saved := shell(t, n, "nft list ruleset")
				loadAtBoot(t, l, saved)
				loadBesideDaemon(t, l, n, saved)
				loadBesideDaemon(t, l, n, "flush ruleset\n"+saved)
			}
			_, err = phone.Gateway(labtest.Patience)
			labtest.Must(t, errors.Join(err, download.Stop().Err))

			// After a reboot the daemon finds the saved tables, and nothing else of its own.
			gw := l.Node("gw-1")
			saved := shell(t, gw, "nft list ruleset")
			loadAtBoot(t, l, saved)
			gw.Stop()
			command(t, gw, "cleanup")
			labtest.Must(t, gw.Nft("flush ruleset\n"+saved+staleRule))
			gw.Start()
			awaitReplaced(t, l, gw)
			gw.Stop()
			command(t, gw, "cleanup")
			if left := shell(t, gw, "nft list tables"); left != "table inet filter\n" {
				t.Errorf("after cleanup there are:\n%s", left)
			}
		})
	}
}

const staleRule = "add chain ip smesh stale\n"

func loadAtBoot(t *testing.T, l *lab.Lab, saved string) {
	t.Helper()
	fresh, err := l.Namespace()
	labtest.Must(t, err)
	labtest.Must(t, fresh.Nft(saved))
	loaded, err := fresh.Run("nft", "list", "ruleset")
	if err != nil || !strings.Contains(loaded, hostFirewall) {
		t.Fatalf("the host's own table is not whole (%v):\n%s", err, loaded)
	}
}

func loadBesideDaemon(t *testing.T, l *lab.Lab, n *lab.Node, saved string) {
	t.Helper()
	labtest.Must(t, n.Nft(saved+staleRule))
	awaitReplaced(t, l, n)
}

func awaitReplaced(t *testing.T, l *lab.Lab, n *lab.Node) {
	t.Helper()
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		if rules := shell(t, n, "nft list ruleset"); strings.Contains(rules, "chain stale") || !strings.Contains(rules, "tcp dport 23 drop") {
			return errors.New(n.Name + " has kept the saved tables, or lost the host's")
		}
		return nil
	}))
}
