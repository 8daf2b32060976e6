package wire

import "net/netip"

// MaxForwards and MaxInletAddresses fit in a record, and MaxOpenings in a payload.
const (
	MaxForwards       = 32
	MaxInletAddresses = 12
	MaxOpenings       = 16
)

// Inlets lets routers hold clients to their networks' rules on the way through a gateway.
type Inlets struct {
	// Addresses lead to the gateway, as its uplink's own do.
	Addresses []netip.Addr `cbor:"1,keyasint,omitempty"`
	// Forwards are cut off at MaxForwards.
	Forwards []Forward `cbor:"2,keyasint,omitempty"`
	// OpensPrefix says that any address of the mesh prefix may be a host beyond the uplink.
	OpensPrefix bool `cbor:"3,keyasint,omitempty"`
}

// Forward is a port that leads to a client.
type Forward struct {
	_        struct{} `cbor:",toarray"`
	Protocol uint8
	Port     uint16
	To       netip.AddrPort
}

// Opening is a router's memory that one client has opened a way to another, by which the
// answers get back. A payload on ChannelOpenings is a list of them, for a client's new router.
type Opening struct {
	_    struct{} `cbor:",toarray"`
	IPv6 bool
	// Set and Key are those of nftables. Each key starts with the two addresses.
	Set string
	Key []byte
}
