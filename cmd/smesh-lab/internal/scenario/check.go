package scenario

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
)

// The lab's limits.
const (
	// MaxGateways is how many providers fit in 198.51.100.0/24.
	MaxGateways = 32
	// MaxStations is how many nodes and clients fit on one bridge.
	MaxStations = 1023

	minMTU, maxMTU = 1280, 9000
	maxLeg         = 24 * time.Hour
)

var validName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9-]{0,31}$`)

type checker struct {
	problems []error
	names    map[string]bool
	nodes    map[string]Node
}

// Check names every mistake in the scenario.
func (s Scenario) Check() error {
	s = s.WithDefaults()
	c := checker{names: map[string]bool{}, nodes: map[string]Node{}}
	c.require(slices.Contains([]config.Mode{config.Associated, config.Steered, config.Beacon}, s.Mode),
		"mode is %q; expected associated, steered or beacon", s.Mode)
	c.require(len(s.Nodes) > 0, "there are no nodes; list at least one under `nodes`")
	c.require(len(s.Nodes)+len(s.Clients) <= MaxStations, "there are more than %d nodes and clients", MaxStations)
	c.require(s.Expect.RouterHandoffs >= 0 && s.Expect.GatewayHandoffs >= 0, "expect: a number of handoffs is negative")
	c.reach("access", s.Access)
	c.reach("backbone", s.Backbone)
	c.profile("access_profile", s.AccessProfile)
	c.profile("backbone_profile", s.BackboneProfile)
	c.require(s.BackboneProfile.Ideal() || s.Backbone.Limit > 0, "backbone_profile is set, but there is no radio; give its range under `backbone`")
	c.settings("settings", s.Settings)

	gateways, routers := 0, 0
	for _, node := range s.Nodes {
		c.name("node", node.Name)
		c.point("node "+node.Name, node.At)
		c.settings("node "+node.Name, node.Settings)
		c.nodes[node.Name] = node
		if node.Uplink != nil {
			gateways++
		}
		if !node.Relay {
			routers++
		}
	}
	c.require(gateways <= MaxGateways, "there are %d gateways; the lab has providers for %d", gateways, MaxGateways)
	c.require(routers > 0 || len(s.Clients) == 0, "every node is a relay, so none can serve the clients")
	for _, node := range s.Nodes {
		if node.Uplink != nil {
			c.uplink(node)
		}
	}
	for _, link := range s.Links {
		c.link(link)
	}
	for _, client := range s.Clients {
		c.client(client)
	}
	for _, cut := range s.Cuts {
		c.require(c.nodes[cut.Line].Uplink != nil, "cuts: %q is not a gateway", cut.Line)
		c.require(cut.After >= 0 && cut.After <= maxLeg && cut.For > 0 && cut.For <= maxLeg, "cut of %s: `after` and `for` are times up to %v, and `for` is required", cut.Line, maxLeg)
	}
	for _, router := range slices.Sorted(maps.Keys(s.Expect.Nearest)) {
		_, known := c.nodes[router]
		c.require(known, "expect.nearest: there is no node %q", router)
		c.require(c.nodes[s.Expect.Nearest[router]].Uplink != nil, "expect.nearest: %q is not a gateway", s.Expect.Nearest[router])
	}
	return errors.Join(c.problems...)
}

func (c *checker) require(ok bool, format string, args ...any) {
	if !ok {
		c.problems = append(c.problems, fmt.Errorf(format, args...))
	}
}

func (c *checker) name(kind, name string) {
	c.require(validName.MatchString(name), "%s %q: a name is 1 to 32 letters, digits and hyphens", kind, name)
	c.require(!c.names[name], "%s %q: the name is used twice", kind, name)
	c.names[name] = true
}

func (c *checker) point(where string, p Point) {
	c.require(math.Abs(p[0]) <= 1e6 && math.Abs(p[1]) <= 1e6, "%s: the position %v is not within 1000 km", where, p)
}

func (c *checker) reach(where string, r Range) {
	c.require(r.Clear >= 0 && r.Clear <= r.Limit && r.Limit <= 1e7,
		"%s: clear is %v and limit %v; expected metres, with 0 <= clear <= limit", where, r.Clear, r.Limit)
}

func (c *checker) settings(where string, s Settings) {
	_, err := s.File()
	c.require(err == nil, "%s: %v", where, err)
}

func (c *checker) profile(where string, p medium.Profile) {
	if err := p.Check(); err != nil {
		for problem := range strings.SplitSeq(err.Error(), "\n") {
			c.require(false, "%s: %s", where, problem)
		}
	}
}

func (c *checker) line(where string, profile medium.Profile, mtu int, rate float64) {
	c.profile(where, profile)
	c.require(mtu == 0 || mtu >= minMTU && mtu <= maxMTU, "%s: mtu is %d; expected %d to %d", where, mtu, minMTU, maxMTU)
	c.require(rate == 0 || rate >= 0.01 && rate <= 10_000, "%s: rate_mbit is %v; expected 0.01 to 10000", where, rate)
}

func (c *checker) uplink(node Node) {
	where := "uplink of " + node.Name
	c.line(where, node.Uplink.Profile, node.Uplink.MTU, node.Uplink.RateMbit)
	for _, peer := range node.Uplink.Peers {
		c.require(c.nodes[peer].Uplink != nil && peer != node.Name, "%s: the peer %q is not another gateway", where, peer)
	}
}

func (c *checker) link(link Link) {
	where := fmt.Sprintf("link between %q and %q", link.Between[0], link.Between[1])
	for _, end := range link.Between {
		_, known := c.nodes[end]
		c.require(known, "%s: there is no node %q", where, end)
	}
	c.require(link.Between[0] != link.Between[1], "%s: a link needs two different nodes", where)
	c.require(link.Loss >= 0 && link.Loss <= 1, "%s: loss is %v; expected 0 to 1", where, link.Loss)
	c.line(where, link.Profile, link.MTU, link.RateMbit)
}

func (c *checker) client(client Client) {
	where := "client " + client.Name
	c.name("client", client.Name)
	c.point(where, client.At)
	c.require(!client.Address.IsValid() || client.Address.Is4(), "%s: the address %s is not IPv4", where, client.Address)
	for i, leg := range client.Walk {
		c.point(where, leg.To)
		c.require(leg.In >= 0 && leg.In <= maxLeg && leg.Rest >= 0 && leg.Rest <= maxLeg,
			"%s, leg %d: `in` and `rest` are between 0s and %v", where, i+1, maxLeg)
	}
}
