// Package scenario describes a mesh for the lab to build, as a Go value or in
// YAML. In both, whatever is left out has a useful default.
package scenario

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
)

// Scenario is a mesh and its clients.
type Scenario struct {
	Name string `yaml:"name"`
	// Mode is every router's access.mode; associated when empty.
	Mode config.Mode `yaml:"mode"`
	// Access is how far clients and routers hear each other, unless associated.
	Access Range `yaml:"access"`
	// Backbone, when set, gives every node a radio mesh0 with this range.
	Backbone Range `yaml:"backbone"`
	// The profiles of the two shared radios. Each sender has a queue of its own.
	AccessProfile   medium.Profile `yaml:"access_profile"`
	BackboneProfile medium.Profile `yaml:"backbone_profile"`
	// Settings apply to every daemon; those of gateways reach only gateways.
	Settings Settings `yaml:"settings"`
	// NoOffloads turns segmentation and checksum offloads off everywhere.
	NoOffloads bool `yaml:"no_offloads"`

	Nodes   []Node   `yaml:"nodes"`
	Links   []Link   `yaml:"links"`
	Clients []Client `yaml:"clients"`
	Cuts    []Cut    `yaml:"cuts"`
	Expect  Expect   `yaml:"expect"`
}

// Node is a gateway if it has an Uplink, and else an agent.
type Node struct {
	Name string `yaml:"name"`
	At   Point  `yaml:"at"`
	// Relay leaves out the access interface.
	Relay    bool     `yaml:"relay"`
	Uplink   *Uplink  `yaml:"uplink"`
	Settings Settings `yaml:"settings"`
	// Manual leaves starting the daemon to the test.
	Manual bool `yaml:"-"`
}

// Uplink is a gateway's line to its own provider.
type Uplink struct {
	// Profile is the ideal medium when left out.
	Profile medium.Profile `yaml:"profile"`
	MTU     int            `yaml:"mtu"`
	// RateMbit, when set, is the rate of either direction, whatever the profile's.
	RateMbit float64 `yaml:"rate_mbit"`
	// NAT puts a home router between the gateway and the provider.
	NAT bool `yaml:"nat"`
	// IPv6 gives the uplink a /64 of its provider's as well.
	IPv6 bool `yaml:"ipv6"`
	// Exit makes the gateway one. It needs no link.
	Exit bool `yaml:"exit"`
	// Peers names the gateways of uplink.peers. Nil means all that are not
	// behind a NAT, and on an exit none.
	Peers []string `yaml:"peers"`
}

// Link is a backbone link that two nodes have to themselves.
type Link struct {
	Between [2]string `yaml:"between"`
	// Profile is the ideal medium when left out. Up is from the first node to the second.
	Profile  medium.Profile `yaml:"profile"`
	MTU      int            `yaml:"mtu"`
	RateMbit float64        `yaml:"rate_mbit"`
	Loss     float64        `yaml:"loss"`
	// Wired lists the link in mesh.wired at both ends.
	Wired bool `yaml:"wired"`
}

// Client is an ordinary Linux host.
type Client struct {
	Name string `yaml:"name"`
	// At is where it starts. In associated mode it joins the nearest router.
	At Point `yaml:"at"`
	// Address, when set, is used with a /32 mask in place of DHCP.
	Address netip.Addr `yaml:"address"`
	Walk    []Leg      `yaml:"walk"`
	// Manual leaves getting an address to the test.
	Manual bool `yaml:"-"`
}

// Leg is a straight walk at even speed, then a rest.
type Leg struct {
	To   Point         `yaml:"to"`
	In   time.Duration `yaml:"in"`
	Rest time.Duration `yaml:"rest"`
}

// Cut darkens a gateway's line during a walk.
type Cut struct {
	Line  string        `yaml:"line"`
	After time.Duration `yaml:"after"`
	For   time.Duration `yaml:"for"`
}

// Expect holds what a run must show.
type Expect struct {
	// Nearest names the gateway that new connections at a router must use. For
	// a router left out it is the one that the router says it has chosen.
	Nearest map[string]string `yaml:"nearest"`
	// The least numbers of handoffs, over all clients.
	RouterHandoffs  int `yaml:"router_handoffs"`
	GatewayHandoffs int `yaml:"gateway_handoffs"`
}

// Point is a position in metres.
type Point [2]float64

// Distance returns how far p is from q.
func (p Point) Distance(q Point) float64 { return math.Hypot(p[0]-q[0], p[1]-q[1]) }

// Toward returns the point that lies the given share of the way to q.
func (p Point) Toward(q Point, share float64) Point {
	return Point{p[0] + (q[0]-p[0])*share, p[1] + (q[1]-p[1])*share}
}

// Range turns distance into loss: none up to Clear metres, then rising evenly
// to all at Limit.
type Range struct {
	Clear float64 `yaml:"clear"`
	Limit float64 `yaml:"limit"`
}

// DefaultAccess is the access range unless set.
var DefaultAccess = Range{Clear: 60, Limit: 100}

// Loss returns the chance that one try of a frame is lost between p and q.
func (r Range) Loss(p, q Point) float64 {
	switch distance := p.Distance(q); {
	case distance <= r.Clear:
		return 0
	case distance >= r.Limit:
		return 1
	default:
		return (distance - r.Clear) / (r.Limit - r.Clear)
	}
}

// WithDefaults fills in the mode and the access range.
func (s Scenario) WithDefaults() Scenario {
	if s.Mode == "" {
		s.Mode = config.Associated
	}
	if s.Access == (Range{}) {
		s.Access = DefaultAccess
	}
	return s
}

// Chain returns clean links from each named node to the next.
func Chain(names ...string) []Link { return ChainOf(medium.Profile{}, names...) }

// ChainOf is Chain with a profile for every link.
func ChainOf(profile medium.Profile, names ...string) []Link {
	var links []Link
	for i := 1; i < len(names); i++ {
		links = append(links, Link{Between: [2]string{names[i-1], names[i]}, Profile: profile})
	}
	return links
}

// Duration returns how long the client's walk takes.
func (c Client) Duration() (total time.Duration) {
	for _, leg := range c.Walk {
		total += leg.In + leg.Rest
	}
	return total
}

// Position returns where the client is after walking for the given time.
func (c Client) Position(elapsed time.Duration) Point {
	at := c.At
	for _, leg := range c.Walk {
		if elapsed < leg.In {
			return at.Toward(leg.To, float64(elapsed)/float64(leg.In))
		}
		at, elapsed = leg.To, elapsed-leg.In-leg.Rest
		if elapsed < 0 {
			break
		}
	}
	return at
}

// LongestRoundTrip bounds the round trip of any way through the idle mesh,
// stalls aside. It is zero on the ideal medium.
func (s Scenario) LongestRoundTrip() time.Duration {
	total := s.AccessProfile.LongestRoundTrip()
	for _, link := range s.Links {
		total += link.Profile.LongestRoundTrip()
	}
	for _, node := range s.Nodes {
		total += s.BackboneProfile.LongestRoundTrip()
		if node.Uplink != nil {
			total += node.Uplink.Profile.LongestRoundTrip()
		}
	}
	return total
}

// Over returns the scenario with a profile for every radio, link and uplink
// that has none. Links that are wired count as hops too.
func (s Scenario) Over(hops, lines medium.Profile) Scenario {
	s.AccessProfile = cmp.Or(s.AccessProfile, hops)
	if s.Backbone.Limit > 0 {
		s.BackboneProfile = cmp.Or(s.BackboneProfile, hops)
	}
	s.Links, s.Nodes = slices.Clone(s.Links), slices.Clone(s.Nodes)
	for i, link := range s.Links {
		s.Links[i].Profile = cmp.Or(link.Profile, hops)
	}
	for i, node := range s.Nodes {
		if node.Uplink != nil {
			uplink := *node.Uplink
			uplink.Profile = cmp.Or(uplink.Profile, lines)
			s.Nodes[i].Uplink = &uplink
		}
	}
	return s
}
