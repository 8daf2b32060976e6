package lab

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

// AddNetwork gives a router a further access interface, wlan-NETWORK, and names it in
// access.networks. It is for a lab that has not started.
func (n *Node) AddNetwork(network string) {
	access := n.Access.Interface
	access.Name = "wlan-" + network
	port, err := n.lab.access.Attach(access)
	if err != nil {
		n.lab.Check(err)
		return
	}
	if n.Networks == nil {
		n.Networks = map[string]*air.Port{}
	}
	n.Networks[network], n.ports = port, append(n.ports, port)
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(n.Networks)) {
		pairs = append(pairs, fmt.Sprintf("%s: %s", name, n.Networks[name].Name))
	}
	n.Configure(scenario.Settings{"access.networks": "{" + strings.Join(pairs, ", ") + "}"})
}

// port returns the access interface of a network.
func (n *Node) port(network string) *air.Port { return cmp.Or(n.Networks[network], n.Access) }

// Join puts the client in range of one network of one router, and of nothing else. Nobody is told.
// Its later roams keep to that network.
func (c *Client) Join(router *Node, network string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.router, c.network = router, network
	var losses []air.Loss
	for _, n := range c.lab.Routers() {
		ports := map[string]*air.Port{config.DefaultNetwork: n.Access}
		maps.Copy(ports, n.Networks)
		for name, port := range ports {
			loss := 1.0
			if n == router && name == network {
				loss = 0
			}
			losses = append(losses, air.Both(c.Port, port, loss)...)
		}
	}
	c.lab.SetLosses(losses...)
}
