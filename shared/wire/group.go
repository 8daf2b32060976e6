package wire

import "smesh/shared/addr"

// MaxUpdates is how many updates fit in one payload.
const MaxUpdates = 24

// Update is one router's word to another in a client's control group. A
// payload on ChannelControlGroup is a list of them.
type Update struct {
	Client addr.MAC `cbor:"1,keyasint"`
	Metric Metric   `cbor:"2,keyasint"`
	// Ask requests an update in return.
	Ask bool `cbor:"3,keyasint,omitempty"`
	// Rank is, from a member, how many other monitors hear the client better than the receiver.
	Rank uint8 `cbor:"4,keyasint,omitempty"`
	// Leave is the ID of a leave request, and Ack that of one acknowledged.
	Leave uint32 `cbor:"5,keyasint,omitempty"`
	Ack   uint32 `cbor:"6,keyasint,omitempty"`
	// Astray says that the client sends through the sender, which is no member.
	Astray bool `cbor:"7,keyasint,omitempty"`
	// Bid says that the sender has heard the DHCP renewal with this transaction ID, and that the receiver need not answer it.
	Bid *uint32 `cbor:"8,keyasint,omitempty"`
	// Elsewhere says that the client's MAC shows on another network, and asks whether the client has left.
	Elsewhere bool `cbor:"31,keyasint,omitempty"`
	// Idle says, from a member, that the client has no traffic, and that every monitor will be told if it stops answering.
	Idle bool `cbor:"50,keyasint,omitempty"`
}

// Metric is the quality of a router's link to a client, in percent.
type Metric struct {
	// Quick follows the last few heartbeats, and Steady the last hundred or two.
	Quick  uint8 `cbor:"1,keyasint,omitempty"`
	Steady uint8 `cbor:"2,keyasint,omitempty"`
	// Samples is how many heartbeats Steady rests on.
	Samples uint8 `cbor:"3,keyasint,omitempty"`
	// Signal is 0 where no radio tells it.
	Signal uint8 `cbor:"4,keyasint,omitempty"`
}
