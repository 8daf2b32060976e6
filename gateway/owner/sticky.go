package owner

import (
	"net/netip"
	"slices"

	"smesh/shared/addr"
)

// This file keeps a group of flows with one gateway: those to one host if the
// gateway is sticky, and otherwise those from one port, so that every peer sees
// the address that a STUN server saw (RFC 4787 and RFC 5382, REQ-1).

// maxShared is how many ports fit in an Ask.
const maxShared = 128

// anyAddress is a group as an Ask names it, which is for all of a client's addresses.
func anyAddress(g Flow) Flow {
	g.Client = ClientOf(g.Client)
	return g
}

func (m *Machine) group(f Flow) (Flow, bool) {
	if m.sticky {
		return f.Host(), true
	}
	return f.Port()
}

// stick forwards the groups whose flows one other gateway alone has. A group with
// flows at several has no one address to keep, and must be pinned at none: each
// would take the others' flows for new ones.
func (m *Machine) stick(c *client, forwards map[Flow]addr.NodeID, mine *list) {
	groups, shared := map[Flow]addr.NodeID{}, map[Flow]bool{}
	for f, id := range forwards {
		if g, ok := m.group(f); ok {
			if other := groups[g]; other != 0 && other != id {
				shared[anyAddress(g)] = true
			}
			groups[g] = id
		}
	}
	if c.partial = len(groups) > 0 && m.awaited(c) > 0; c.partial { // the missing answers may show one to be shared
		for f, id := range c.forwards {
			if f.IsGroup() {
				forwards[f] = id
			}
		}
		return
	}
	for f := range mine.replied {
		if g, ok := m.group(f); ok && groups[g] != 0 {
			shared[anyAddress(g)] = true
		}
	}
	for g, id := range groups {
		if !shared[anyAddress(g)] {
			forwards[g] = id
		}
	}
	m.except(c, shared)
}

// except tells the owners which groups not to pin. A TCP port needs no word: its
// pin admits only a SYN, which every gateway admits.
func (m *Machine) except(c *client, shared map[Flow]bool) {
	var hosts []netip.Addr
	var ports []uint16
	for g := range shared {
		if g.IsHost() {
			hosts = append(hosts, g.Remote)
		} else if g.Protocol == UDP {
			ports = append(ports, g.ClientPort)
		}
	}
	slices.SortFunc(hosts, netip.Addr.Compare)
	slices.Sort(ports)
	hosts, ports = page(hosts), ports[:min(len(ports), maxShared)]
	if !slices.Equal(hosts, c.shared) || !slices.Equal(ports, c.split) {
		c.shared, c.split = hosts, ports
		for _, id := range sorted(c.lists) {
			m.ask(c, id, 0)
		}
	}
}

// pin lets in the new flows that the asker is going to forward. They must not
// look like the client's return, or the two gateways would take it from each
// other in turns.
func (m *Machine) pin(c *client, a Ask, own []Claim) {
	var groups map[Flow]bool
	for _, claim := range own {
		if a.Sticky && !slices.Contains(a.Except, claim.Remote) {
			put(&groups, claim.Host(), true)
		} else if port, ok := claim.Port(); ok && a.Ports && (port.Protocol == TCP || !slices.Contains(a.ExceptPorts, port.ClientPort)) {
			put(&groups, port, true)
		}
	}
	m.setPins(c, groups)
}

func (m *Machine) setPins(c *client, groups map[Flow]bool) {
	for g := range c.pins {
		if !groups[g] {
			put(&m.out.Pinned, g, false)
			c.closedAt = c.begun + 1
		}
	}
	for g := range groups {
		if !c.pins[g] {
			put(&m.out.Pinned, g, true)
		}
	}
	c.pins = groups
}

// Owner returns the other gateway that a flow belongs to, or 0.
func (m *Machine) Owner(f Flow) addr.NodeID {
	c := m.clients[ClientOf(f.Client)]
	if c == nil {
		return 0
	}
	if g, ok := m.group(f); ok && c.forwards[f] == 0 {
		return c.forwards[g]
	}
	return c.forwards[f]
}
