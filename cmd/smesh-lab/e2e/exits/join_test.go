package exits_test

import (
	"os"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/scenario"
)

func TestExitAndSiteEnrolEachOtherAcrossANAT(t *testing.T) {
	t.Parallel()
	for first, second := range map[string]string{"site": "exit", "exit": "site"} {
		t.Run(second+" joins", func(t *testing.T) {
			t.Parallel()
			m := build(t, scenario.Scenario{
				Nodes: []scenario.Node{
					{Name: "site", Uplink: &scenario.Uplink{NAT: true}},
					{Name: "exit", Relay: true, Uplink: &scenario.Uplink{Exit: true}},
				},
				Clients: []scenario.Client{{Name: "phone"}},
			})
			signer, newcomer := m.Node(first), m.Node(second)
			m.must(os.Remove(newcomer.KeyFile()))
			signer.Start()
			m.must(m.AwaitMesh(patience, signer))
			token, err := signer.Output(signer.Command("invite"))
			m.must(err)
			_, err = newcomer.Output(newcomer.Command("join", strings.TrimSpace(token)))
			m.must(err)
			m.must(m.Start())
			m.must(m.phone.AwaitGateway(patience, m.Node("exit")))
		})
	}
}
