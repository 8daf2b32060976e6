package wire

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
)

// Record is one thing that a node tells the whole mesh. One field is set.
// Nodes store and flood records as bytes, so they pass on kinds and fields
// that they do not know.
type Record struct {
	Node    *Node    `cbor:"1,keyasint,omitempty"`
	Links   []Link   `cbor:"2,keyasint,omitempty"`
	Gateway *Gateway `cbor:"3,keyasint,omitempty"`
	Load    *Load    `cbor:"4,keyasint,omitempty"`
	Client  *Client  `cbor:"5,keyasint,omitempty"`
	// Search asks beacon routers to probe for silent clients.
	Search *Search `cbor:"6,keyasint,omitempty"`
	// Policy is an encoded policy.Notice: which key and which policy the origin holds.
	Policy []byte `cbor:"7,keyasint,omitempty"`
	// Inlets is how a gateway leads from its uplink back to clients.
	Inlets *Inlets `cbor:"32,keyasint,omitempty"`
	// AccessPoints lets other routers pass keys to the origin's, and name them to clients.
	AccessPoints *AccessPoints `cbor:"29,keyasint,omitempty"`
	// Catalogues is what the origin's clients offer by DNS-SD.
	Catalogues *Catalogues `cbor:"37,keyasint,omitempty"`
}

// Session is random for each run of a daemon. See package seal.
type Session uint64

// PublicKey is a Curve25519 key.
type PublicKey [32]byte

// Mode is the wire form of access.mode.
type Mode uint8

// A relay has NoAccess.
const (
	NoAccess Mode = iota
	Associated
	Steered
	Beacon
)

func (m Mode) String() string {
	switch m {
	case NoAccess:
		return ""
	case Associated:
		return "associated"
	case Steered:
		return "steered"
	case Beacon:
		return "beacon"
	}
	return "unknown"
}

// Node introduces the origin.
type Node struct {
	Name    string     `cbor:"1,keyasint"`
	Address netip.Addr `cbor:"2,keyasint"`
	Session Session    `cbor:"3,keyasint"`
	Key     PublicKey  `cbor:"4,keyasint"`
	Mode    Mode       `cbor:"5,keyasint,omitempty"`
	Version string     `cbor:"6,keyasint,omitempty"`
	// MTU is the smallest on the node's backbone links, wired ones included.
	MTU uint16 `cbor:"7,keyasint,omitempty"`
	// Key 8 is spent.
	Features Features `cbor:"9,keyasint,omitempty"`
	// MACs let an operator find the node by what its label or a radio's log says.
	MACs []addr.MAC `cbor:"10,keyasint,omitempty"`
	// Isolates says that access.isolate is set there, which a gateway's own settings need not show.
	Isolates bool `cbor:"37,keyasint,omitempty"`
	// Reach is the digest of the rules between networks that it has.
	Reach uint32 `cbor:"31,keyasint,omitempty"`
	// Prefix6 is the mesh's IPv6 prefix as this node has it.
	Prefix6 netip.Prefix `cbor:"22,keyasint,omitzero"`
	// Directory is its say on how claims travel.
	Directory Directory `cbor:"40,keyasint,omitempty"`
}

// Link is a usable link from the origin to a neighbour.
type Link struct {
	To addr.NodeID `cbor:"1,keyasint"`
	// Cost is in microseconds: of latency if Wired, and otherwise of airtime.
	Cost  uint32 `cbor:"2,keyasint"`
	Wired bool   `cbor:"3,keyasint,omitempty"`
	// Internet marks a link that runs over the two ends' uplinks. Older nodes call it Wired too.
	Internet bool `cbor:"4,keyasint,omitempty"`
	// The rest chooses no path, so nodes that do not know it choose the same ones.
	// Suspect says that the link has fallen silent.
	Suspect bool `cbor:"5,keyasint,omitempty"`
	// RoundTripMS is that of the idle link, and QueueMS what a standing queue adds.
	RoundTripMS uint16 `cbor:"6,keyasint,omitempty"`
	QueueMS     uint16 `cbor:"7,keyasint,omitempty"`
}

// Gateway makes the origin a member of the IGMG, and while Healthy of the
// anycast group.
type Gateway struct {
	Healthy bool `cbor:"1,keyasint,omitempty"`
	// Uplink is the uplink's address and subnet, which clients must stay out of.
	Uplink netip.Prefix `cbor:"2,keyasint,omitzero"`
	// Endpoint is where other gateways can try its WireGuard.
	Endpoint     netip.AddrPort `cbor:"3,keyasint,omitzero"`
	WireGuardKey PublicKey      `cbor:"4,keyasint"`
	// SigningKey is the Ed25519 key with which it would sign a policy.
	SigningKey []byte `cbor:"5,keyasint,omitempty"`
	// Abandoned says that the uplink has been dark for so long that the gateway
	// has given up its flows.
	Abandoned bool `cbor:"12,keyasint,omitempty"`
	// Reserved are further parts of the mesh prefix that lie beyond the uplink.
	Reserved []netip.Prefix `cbor:"13,keyasint,omitempty"`
	// Fault is the worst that it has. If its line works it stays Healthy all the
	// same, for as long as no gateway in reach does less harm.
	Fault Fault `cbor:"14,keyasint,omitempty"`
	// Exit says that it owns all new connections. Blocks says that it is a site
	// which lets no client out from its own address.
	Exit   bool `cbor:"17,keyasint,omitempty"`
	Blocks bool `cbor:"18,keyasint,omitempty"`
	// Endpoint6 is Endpoint in IPv6.
	Endpoint6 netip.AddrPort `cbor:"20,keyasint,omitzero"`
	// IPv6 says that clients' IPv6 reaches the Internet through this gateway, whatever Healthy says.
	IPv6 bool `cbor:"23,keyasint,omitempty"`
	// Uplink6 is the last IPv6 address that the uplink had. It makes the origin a member of
	// that family's IGMG, in which Abandoned6 counts.
	Uplink6    netip.Prefix `cbor:"24,keyasint,omitzero"`
	Abandoned6 bool         `cbor:"25,keyasint,omitempty"`
	// Routed6 says that it does not translate IPv6.
	Routed6 bool `cbor:"26,keyasint,omitempty"`
	// Needs are the node addresses of the gateways with which it wants a wired link, besides its standing ones.
	Needs []netip.Addr `cbor:"50,keyasint,omitempty"`
}

// Public returns the source that the Internet sees of a client's new flows through the gateway.
func (g *Gateway) Public(client netip.Addr) netip.Addr {
	if client.Is6() && g.Routed6 {
		return client
	}
	return addr.Pick(addr.FamilyOf(client), g.Uplink, g.Uplink6).Addr()
}

// Load is how busy a gateway's uplink is.
type Load struct {
	Congested bool `cbor:"1,keyasint,omitempty"`
	// Delay is the time that packets wait in the uplink's queue.
	Delay    time.Duration `cbor:"2,keyasint,omitempty"`
	DownKbit uint32        `cbor:"3,keyasint,omitempty"`
	UpKbit   uint32        `cbor:"4,keyasint,omitempty"`
	// RoundTrip is the idle line's median, or zero if the gateway does not tell.
	// Spread is how far above it the idle line goes.
	RoundTrip time.Duration `cbor:"5,keyasint,omitempty"`
	Spread    time.Duration `cbor:"6,keyasint,omitempty"`
	// Depth is the longest Delay of recent congestion, or zero if there was none.
	Depth time.Duration `cbor:"7,keyasint,omitempty"`
	Down  Capacity      `cbor:"8,keyasint,omitempty"`
	Up    Capacity      `cbor:"9,keyasint,omitempty"`
	// Calls says that the line carries a stream of small UDP packets.
	Calls bool `cbor:"10,keyasint,omitempty"`
	// Sticky says that the gateway keeps a client's flows to one host together.
	Sticky bool `cbor:"11,keyasint,omitempty"`
}

// Capacity is what is known of one direction of an uplink.
type Capacity struct {
	// PeakKbit is the most that it has carried.
	PeakKbit uint32 `cbor:"1,keyasint,omitempty"`
	// Limited says that a queue formed at the peak, so it can carry no more.
	Limited bool `cbor:"2,keyasint,omitempty"`
	// Full says that it is a cause of the present congestion.
	Full bool `cbor:"3,keyasint,omitempty"`
}

// Client is the origin's claim on a client: it holds the lease, and unless
// the client is Away it is a member of the client's data group.
type Client struct {
	MAC     addr.MAC   `cbor:"1,keyasint"`
	Address netip.Addr `cbor:"2,keyasint"`
	// Turn orders claims without clocks: a router that takes a client uses
	// one more than the highest that it has seen.
	Turn   uint32 `cbor:"3,keyasint"`
	Away   bool   `cbor:"4,keyasint,omitempty"`
	Name   string `cbor:"5,keyasint,omitempty"`
	Reason Reason `cbor:"6,keyasint,omitempty"`
	// Quality is 0 when unknown, and otherwise 1 to 100, in coarse steps.
	Quality uint8 `cbor:"7,keyasint,omitempty"`
	// Static marks an address that the client chose, with no /29 around it.
	Static bool `cbor:"8,keyasint,omitempty"`
	// Behind is the station whose MAC the client's frames carry, if it shares one
	// with others, as behind a repeater. MAC is then only a name for the lease.
	Behind addr.MAC `cbor:"9,keyasint,omitzero"`
	// Device and ID tell the DHCP clients of one station apart. They are hashes: of
	// the hardware address, unless it is the station's, and of the client
	// identifier. ID is 0 until a request has shown it.
	Device uint32 `cbor:"10,keyasint,omitempty"`
	ID     uint32 `cbor:"11,keyasint,omitempty"`
	// Subnet is the client's IPv6 /64, if it has one.
	Subnet addr.Subnet `cbor:"22,keyasint,omitempty"`
	// Only6 is set while the client has not taken Address, which is then only kept
	// for it. It is an IPv6 address at which the client answers probes.
	Only6 netip.Addr `cbor:"23,keyasint,omitzero"`
	// Network is that of the interface that the client is on, and empty for the default one.
	Network string `cbor:"31,keyasint,omitempty"`
	// NameTurn is one more than that of any lease that had the Name already. The lowest has it in DNS.
	NameTurn uint16 `cbor:"37,keyasint,omitempty"`
	// Idle adds that it has only solicited a router, as any interface does that comes up.
	Idle bool `cbor:"24,keyasint,omitempty"`
}

// Station returns the MAC that the client's frames carry. Limits bind it.
func (c *Client) Station() addr.MAC {
	if c.Behind != (addr.MAC{}) {
		return c.Behind
	}
	return c.MAC
}

// Reason says why a router took a client.
type Reason uint8

// The reasons.
const (
	ReasonDHCP Reason = iota
	ReasonAssociated
	ReasonHeard
	ReasonBetterLink
	ReasonRouterLost
	ReasonStation
)

func (r Reason) String() string {
	switch r {
	case ReasonDHCP:
		return "asked for a lease"
	case ReasonAssociated:
		return "associated"
	case ReasonHeard:
		return "sent through this router"
	case ReasonBetterLink:
		return "better link"
	case ReasonRouterLost:
		return "no router served it"
	case ReasonStation:
		return "moved with its station"
	}
	return "unknown"
}

// Search lists the client addresses that the origin has packets for.
type Search struct {
	// Round makes a repeated search a new record.
	Round     uint32       `cbor:"1,keyasint"`
	Addresses []netip.Addr `cbor:"2,keyasint"`
}
