package addr

import (
	"math/rand/v2"
	"net/netip"
	"testing"
)

func TestAddressesKeepToTheirParts(t *testing.T) {
	for _, prefix := range []string{"10.0.0.0/8", "172.16.0.0/12", "100.126.0.0/15"} {
		plan, err := NewPlan(netip.MustParsePrefix(prefix))
		if err != nil {
			t.Fatal(err)
		}
		random := rand.New(rand.NewPCG(1, 2))
		for seed := range 2000 {
			n := random.Uint64()
			node, client := plan.Node(NodeID(n), seed), plan.Client(MAC{2, byte(n), byte(n >> 8)}, seed)
			if alias := plan.Alias(node); !plan.IsNode(node) || plan.IsClient(node) || plan.IsNode(alias) || !plan.Nodes().Contains(alias) {
				t.Fatalf("%s: node %s, alias %s", prefix, node, alias)
			}
			if !plan.IsClient(client) || !LeadsBlock(client) || !Block(client).Contains(Gateway(client)) {
				t.Fatalf("%s: client %s", prefix, client)
			}
		}
	}
}

func TestPlanNeedsRoomForNodesAndClients(t *testing.T) {
	for _, prefix := range []string{"10.0.0.0/16", "10.0.0.0/7", "10.0.0.1/8", "fd00::/8"} {
		if _, err := NewPlan(netip.MustParsePrefix(prefix)); err == nil {
			t.Errorf("%s is accepted", prefix)
		}
	}
}

// Routers of every version must give a client the same address.
func TestClientHashIsFixed(t *testing.T) {
	plan, _ := NewPlan(DefaultPrefix)
	if got := plan.Client(MAC{2, 0, 0, 0, 0, 1}, 0).String(); got != "10.149.159.193" {
		t.Errorf("got %s", got)
	}
}
