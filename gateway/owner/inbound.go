package owner

import (
	"net/netip"
	"slices"
)

// A connection to a forwarded port belongs to the gateway that took it, wherever its
// client is settled. Other gateways, of any release, learn of it from the client's answer:
//
//   - TCP in mid-stream draws a query. The gateway is a candidate for good, so that
//     its verdict is waited for.
//   - UDP would pass for a new flow where the client is settled or its port is pinned.
//     So the first datagram is held until the client is settled here, by asks that
//     void all pins. The answer then draws an ask.

// Expose says that a forwarded port leads to a client's port.
func (m *Machine) Expose(protocol Protocol, to netip.AddrPort) {
	if c := m.client(ClientOf(to.Addr())); c != nil {
		c.exposed = append(c.exposed, port{protocol, to.Port()})
		m.stand(c)
	}
}

type port struct {
	protocol Protocol
	number   uint16
}

// exposes reports whether a flow is from such a port. It then follows no group.
func (c *client) exposes(f Flow) bool {
	return slices.Contains(c.exposed, port{f.Protocol, f.ClientPort})
}

// mayPin reports whether other gateways may pin the client's groups at this one's ask.
func (c *client) mayPin() bool {
	return !slices.ContainsFunc(c.exposed, func(p port) bool { return p.protocol == UDP })
}
