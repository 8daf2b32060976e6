package wire

import "smesh/shared/addr"

// Usage travels on ChannelUsage: from a router to each gateway, and back as its acknowledgement.
type Usage struct {
	// Counter names the router's counts. It changes when they start from zero, as at a reboot.
	Counter uint64 `cbor:"1,keyasint"`
	// Version is that of the last tally. The gateway has all earlier ones.
	Version uint64 `cbor:"2,keyasint"`
	// Tallies are all that the router has counted of some clients. In an
	// acknowledgement they are what all other routers have counted of those.
	Tallies      []Tally `cbor:"3,keyasint,omitempty"`
	Acknowledges bool    `cbor:"4,keyasint,omitempty"`
}

// MaxTallies fit in a payload.
const MaxTallies = 32

// Tally is a client's bytes.
type Tally struct {
	MAC  addr.MAC `cbor:"1,keyasint"`
	Up   uint64   `cbor:"2,keyasint,omitempty"`
	Down uint64   `cbor:"3,keyasint,omitempty"`
}
