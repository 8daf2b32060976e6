package bench

import (
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

// TwoRouters has routers a and b on one gateway, and a phone that hears only a.
func TwoRouters(mode config.Mode) scenario.Scenario {
	return scenario.Scenario{
		Mode: mode,
		Nodes: []scenario.Node{
			{Name: "gw", Relay: true, Uplink: &scenario.Uplink{}},
			{Name: "a"},
			{Name: "b", At: scenario.Point{1000, 0}},
		},
		Links:   scenario.Chain("gw", "a", "b", "gw"),
		Clients: []scenario.Client{{Name: "phone"}},
	}
}

// Diamond has two equal relays between the phone's router and the gateway.
func Diamond() scenario.Scenario {
	return scenario.Scenario{
		Nodes: []scenario.Node{
			{Name: "gw", Relay: true, Uplink: &scenario.Uplink{}},
			{Name: "relay-1", Relay: true},
			{Name: "relay-2", Relay: true},
			{Name: "a"},
		},
		Links:   scenario.Chain("gw", "relay-1", "a", "relay-2", "gw"),
		Clients: []scenario.Client{{Name: "phone"}},
	}
}

// RouterIslands has routers a and b, each with a gateway of its own and only the
// Internet between them, and a phone at a.
func RouterIslands() scenario.Scenario {
	s := TwoRouters(config.Associated)
	s.Nodes = append(s.Nodes, scenario.Node{Name: "gw-b", Relay: true, Uplink: &scenario.Uplink{}})
	s.Links = append(scenario.Chain("gw", "a"), scenario.Chain("gw-b", "b")...)
	return s
}

// TwoIslands is two gateways that have only the Internet between them.
func TwoIslands(clients ...scenario.Client) scenario.Scenario {
	return scenario.Scenario{
		Nodes: []scenario.Node{
			{Name: "owner", Uplink: &scenario.Uplink{}},
			{Name: "visited", Uplink: &scenario.Uplink{}, At: scenario.Point{1000, 0}},
		},
		Clients: clients,
	}
}
