package metrics

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"smesh/shared/addr"
	"smesh/shared/node/control"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("smesh_"+name, help, labels, nil)
}

// Names need not be unique, so a node's series also carry its ID.
var (
	info     = describe("info", "This gateway.", "node", "id", "version")
	ready    = describe("ready", "1 once this gateway has learnt the mesh.")
	warning  = describe("warning", "How many warnings of this name stand on this gateway.", "name")
	counters = describe("daemon_total", "This gateway's own counters, as the status command names them.", "name")

	nodes       = describe("nodes", "Reachable nodes.", "role")
	nodeInfo    = describe("node_info", "A reachable node.", "node", "id", "address", "role", "mode", "version")
	nodeHops    = describe("node_hops", "Hops from this gateway to the node.", "node", "id")
	nodeClients = describe("node_clients", "Clients that the node serves.", "node", "id")

	links    = describe("links", "Usable links, each direction counted.", "medium")
	linkCost = describe("link_cost_seconds", "Airtime of a wireless link, or latency of a wired one.",
		"node", "id", "to", "to_id", "medium")

	uplinkHealthy   = describe("uplink_healthy", "1 while clients get through the gateway.", "node", "id")
	uplinkIPv6      = describe("uplink_ipv6_healthy", "1 while clients' IPv6 gets through a gateway that has had it.", "node", "id")
	uplinkFault     = describe("uplink_fault", "1 for what keeps clients from getting through the gateway.", "node", "id", "cause")
	uplinkCongested = describe("uplink_congested", "1 while the gateway's uplink is congested.", "node", "id")
	uplinkDelay     = describe("uplink_queue_delay_seconds", "Time that packets wait in the uplink's queue.", "node", "id")
	uplinkLoad      = describe("uplink_bytes_per_second", "Traffic on the gateway's uplink.", "node", "id", "direction")

	exit = describe("exit", "1 while the exit takes new connections, and 0 while it is only in reach.", "node", "id")

	clients    = describe("clients", "Clients with a lease: served by a router, or away.", "state")
	clientInfo = describe("client_info", "A served client.", "mac", "address", "name")
	clientExit = describe("client_exit", "A served client's exit, and the site whose line leads there.", "mac", "exit", "line")

	clientBytes    = describe("client_bytes_total", "A served client's traffic, through all routers.", "mac", "network", "direction")
	networkClients = describe("network_clients", "Served clients of the network.", "network")
)

// mesh reads the node afresh at each scrape, so what has gone has no series.
type mesh struct{ source control.Source }

// Describe names nothing, since that would wait for a node that may not run yet.
func (mesh) Describe(chan<- *prometheus.Desc) {}

func (m mesh) Collect(out chan<- prometheus.Metric) {
	s := scrape(out)
	status := m.source.Status()
	s.self(status)
	s.nodes(status.Nodes)
	s.exits(status)
	s.links(status.Nodes)
	s.clients(m.source.Clients())
}

type scrape chan<- prometheus.Metric

func (s scrape) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	for i, label := range labels {
		labels[i] = control.Plain(label)
	}
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s scrape) tally(desc *prometheus.Desc, counts map[string]int) {
	for label, count := range counts {
		s.gauge(desc, float64(count), label)
	}
}

func (s scrape) self(status control.Status) {
	s.gauge(info, 1, status.Name, status.ID.String(), status.Version)
	s.gauge(ready, oneIf(status.Ready))
	warnings := map[string]int{}
	for _, w := range status.Warnings {
		warnings[w.Name]++
	}
	s.tally(warning, warnings)
	for name, count := range status.Counters {
		s <- prometheus.MustNewConstMetric(counters, prometheus.CounterValue, float64(count), control.Plain(name))
	}
}

func (s scrape) nodes(all []control.Node) {
	roles := map[string]int{"gateway": 0, "router": 0, "relay": 0}
	for _, n := range all {
		roles[n.Role]++
		id := n.ID.String()
		s.gauge(nodeInfo, 1, n.Name, id, n.Address.String(), n.Role, n.Mode, n.Version)
		s.gauge(nodeHops, float64(n.Hops), n.Name, id)
		s.gauge(nodeClients, float64(n.Clients), n.Name, id)
		if u := n.Uplink; u != nil {
			const bytesPerKbit = 125
			s.gauge(uplinkHealthy, oneIf(u.Healthy), n.Name, id)
			if u.IPv6 != nil {
				s.gauge(uplinkIPv6, oneIf(u.IPv6.Healthy), n.Name, id)
			}
			if u.Fault != "" {
				s.gauge(uplinkFault, 1, n.Name, id, u.Fault)
			}
			s.gauge(uplinkCongested, oneIf(u.Congested), n.Name, id)
			s.gauge(uplinkDelay, u.DelayMS/1e3, n.Name, id)
			s.gauge(uplinkLoad, float64(u.DownKbit)*bytesPerKbit, n.Name, id, "down")
			s.gauge(uplinkLoad, float64(u.UpKbit)*bytesPerKbit, n.Name, id, "up")
		}
	}
	s.tally(nodes, roles)
}

func (s scrape) exits(status control.Status) {
	for _, n := range status.Nodes {
		if n.Exit {
			s.gauge(exit, oneIf(slices.Contains(status.Exits, n.Name)), n.Name, n.ID.String())
		}
	}
}

func (s scrape) links(all []control.Node) {
	type end struct {
		to     addr.NodeID
		medium string
	}
	media := map[string]int{"wired": 0, "wireless": 0}
	for _, n := range all {
		// Links on two radios to one neighbour would have the same labels.
		cheapest := map[end]control.Link{}
		for _, link := range n.Links {
			e := end{link.ToID, "wireless"}
			if link.Wired {
				e.medium = "wired"
			}
			media[e.medium]++
			if other, ok := cheapest[e]; !ok || link.Cost < other.Cost {
				cheapest[e] = link
			}
		}
		for e, link := range cheapest {
			s.gauge(linkCost, float64(link.Cost)/1e6, n.Name, n.ID.String(), link.To, e.to.String(), e.medium)
		}
	}
	s.tally(links, media)
}

func (s scrape) clients(all []control.Client) {
	states := map[string]int{"served": 0, "away": 0}
	networks := map[string]int{}
	for _, c := range all {
		if c.Router == "" {
			states["away"]++
			continue
		}
		states["served"]++
		networks[c.Network]++
		for direction, bytes := range map[string]uint64{"up": c.BytesUp, "down": c.BytesDown} {
			s <- prometheus.MustNewConstMetric(clientBytes, prometheus.CounterValue, float64(bytes), c.MAC.String(), control.Plain(c.Network), direction)
		}
		s.gauge(clientInfo, 1, c.MAC.String(), c.Address.String(), c.Name)
		if c.Exit != "" {
			s.gauge(clientExit, 1, c.MAC.String(), c.Exit, c.Line)
		}
	}
	s.tally(clients, states)
	s.tally(networkClients, networks)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
