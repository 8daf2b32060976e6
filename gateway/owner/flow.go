package owner

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// Protocol is an IP protocol number.
type Protocol uint8

// The protocols whose flows have ports. ICMP echo uses its identifier as the
// client's port.
const (
	ICMP   Protocol = 1
	TCP    Protocol = 6
	UDP    Protocol = 17
	ICMPv6 Protocol = 58
)

// ICMPOf returns a family's ICMP. The other's is a protocol like any other there.
func ICMPOf(f addr.Family) Protocol { return addr.Pick(f, ICMP, ICMPv6) }

// ClientOf returns the address that stands for a client: its own in IPv4, and in
// IPv6 the first of its /64. All of a client's addresses thus move together.
func ClientOf(a netip.Addr) netip.Addr { return addr.Held(a).Addr() }

// Flow names a connection as its client sees it.
type Flow struct {
	Client     netip.Addr `cbor:"1,keyasint"`
	Remote     netip.Addr `cbor:"2,keyasint"`
	Protocol   Protocol   `cbor:"3,keyasint"`
	ClientPort uint16     `cbor:"4,keyasint"`
	RemotePort uint16     `cbor:"5,keyasint"`
}

// Family is that of both its addresses.
func (f Flow) Family() addr.Family { return addr.FamilyOf(f.Client) }

// IsPing reports whether f is of its family's ICMP.
func (f Flow) IsPing() bool { return f.Protocol == ICMPOf(f.Family()) }

// Host stands for all flows between f's client and remote host. No packet carries
// protocol 0, so it is no real flow.
func (f Flow) Host() Flow { return Flow{Client: f.Client, Remote: f.Remote} }

// IsHost reports whether f came from Host.
func (f Flow) IsHost() bool { return f.Protocol == 0 }

// Port stands for all TCP or UDP flows from f's port to the Internet. It reports
// false for any other flow.
func (f Flow) Port() (Flow, bool) {
	return Flow{Client: f.Client, Remote: f.Family().Unspecified(), Protocol: f.Protocol, ClientPort: f.ClientPort},
		!addr.IsPrivate(f.Remote) && (f.Protocol == TCP || f.Protocol == UDP)
}

// IsGroup reports whether f came from Host or Port.
func (f Flow) IsGroup() bool { return f.IsHost() || f.Remote.IsUnspecified() }

// Claim says that a gateway translates a flow.
type Claim struct {
	Flow
	// Replied is set once the remote host has answered through that gateway.
	Replied bool
}

// Kind says what the kernel did with a packet of a flow that it does not know.
type Kind uint8

// The kinds of packet.
const (
	// Passed is the copy of a SYN, which needs no wait.
	Passed Kind = iota
	// Opening was held, and may start a flow.
	Opening
	// MidStream is held TCP that can only belong to an older connection.
	MidStream
	// Reset is like MidStream, but is never answered with another reset.
	Reset
	// Inbound is the first datagram to a forwarded port, held on its way to the client.
	Inbound
)

// Packet is a client's packet that the kernel could not place.
type Packet struct {
	Flow Flow
	Kind Kind
	Data []byte
	// Station is the MAC that the client's frames carry, or zero if that is not known.
	Station addr.MAC
}

// Gateway is a member of the IGMG.
type Gateway struct {
	ID      addr.NodeID
	Address netip.Addr
	// Abandoned is set once a dark uplink has made it give up its flows.
	Abandoned bool
}

// Contact is a gateway as link state reaches it.
type Contact struct {
	Gateway
	// Session changes when its daemon restarts.
	Session wire.Session
	// Suspect is set while the way to it is silent.
	Suspect bool
	// Wait is how long an answer from it can take.
	Wait time.Duration
}
