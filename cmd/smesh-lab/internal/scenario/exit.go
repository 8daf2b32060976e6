package scenario

import "smesh/shared/linkstate/medium"

// TwoSites has a router between two sites, each behind a NAT, and an exit that
// they dial. The site "dsl" is the nearer, and the client "phone" starts at the router.
//
//	dsl --- router --- relay --- lte
func TwoSites() Scenario {
	lte := medium.LTE
	lte.StallEvery = 0
	return Scenario{
		Nodes: []Node{
			{Name: "exit", Relay: true, Uplink: &Uplink{Exit: true, Profile: medium.Fibre}},
			{Name: "dsl", At: Point{-1000, 0}, Uplink: &Uplink{NAT: true, Profile: medium.DSL}},
			{Name: "router"},
			{Name: "relay", Relay: true},
			{Name: "lte", At: Point{1000, 0}, Uplink: &Uplink{NAT: true, Profile: lte}},
		},
		Links:   ChainOf(medium.WiFi, "dsl", "router", "relay", "lte"),
		Clients: []Client{{Name: "phone"}},
	}
}
