package wire

import "smesh/shared/addr"

// Message is the content of one sealed datagram. Each part is safe to repeat.
type Message struct {
	Hello  *Hello  `cbor:"1,keyasint,omitempty"`
	Report *Report `cbor:"2,keyasint,omitempty"`
	Train  *Train  `cbor:"3,keyasint,omitempty"`
	Deltas []Delta `cbor:"4,keyasint,omitempty"`
	// Acks say how much of an origin's records the sender has.
	Acks []Mark `cbor:"5,keyasint,omitempty"`
	// Wants say the same, after a delta that began beyond that point.
	Wants []Mark `cbor:"6,keyasint,omitempty"`

	// From is set between node addresses. On a link, the source address names the sender.
	From    addr.NodeID `cbor:"7,keyasint,omitempty"`
	Channel Channel     `cbor:"8,keyasint,omitempty"`
	Payload []byte      `cbor:"9,keyasint,omitempty"`
}

// Channel names the service that a Payload is for.
type Channel uint8

// The channels.
const (
	ChannelControlGroup Channel = iota + 1
	ChannelIGMG
	ChannelGossip
	ChannelGossipStream
	ChannelEnrolment
	ChannelIGMG6     Channel = 24
	ChannelOpenings  Channel = 31
	ChannelUsage     Channel = 34
	ChannelDiscovery Channel = 37
	ChannelDirectory Channel = 40
	ChannelListing   Channel = 41
	// ChannelKeyFrames carries the Ethernet frames in which access points pass 802.11r keys.
	ChannelKeyFrames Channel = 29
)

// Hello is multicast on every link. The gaps in Seq measure its loss.
type Hello struct {
	Seq        uint16 `cbor:"1,keyasint"`
	IntervalMS uint16 `cbor:"2,keyasint"`
	// Skips is how many intervals will pass without a hello before the next. It needs FeatureRest.
	Skips uint8 `cbor:"3,keyasint,omitempty"`
	// LagMS is how late the sender has lately been with its work.
	LagMS uint16 `cbor:"4,keyasint,omitempty"`
}

// Report tells a neighbour how well its hellos arrive.
type Report struct {
	// Delivery is a percentage.
	Delivery uint8 `cbor:"1,keyasint"`
	// Ask requests a report in return, and AskTrain a packet train.
	Ask      bool `cbor:"2,keyasint,omitempty"`
	AskTrain bool `cbor:"3,keyasint,omitempty"`
}

// Train is one of a run of packets sent back to back, whose spacing on
// arrival gives the link's rate.
type Train struct {
	Index   uint8  `cbor:"1,keyasint"`
	Padding []byte `cbor:"2,keyasint"`
}

// Version counts an origin's writes. Its high bits, the epoch, rise with each
// run of the daemon.
type Version uint64

// Slot is the place of one record among its origin's. A deleted record leaves
// an empty slot for the next, so tombstones need no collecting.
type Slot uint16

// Delta carries every record that Origin last wrote after From and up to To.
// With From equal to To it only asks whether the receiver is that far.
type Delta struct {
	Origin  addr.NodeID `cbor:"1,keyasint"`
	From    Version     `cbor:"2,keyasint"`
	To      Version     `cbor:"3,keyasint"`
	Entries []Entry     `cbor:"4,keyasint,omitempty"`
}

// Entry is one slot's content.
type Entry struct {
	Slot Slot `cbor:"1,keyasint"`
	// Age is the delta's To less the version that wrote the entry.
	Age Version `cbor:"2,keyasint,omitempty"`
	// Record is an encoded Record, or empty.
	Record []byte `cbor:"3,keyasint,omitempty"`
}

// Mark is a place in an origin's history.
type Mark struct {
	Origin  addr.NodeID `cbor:"1,keyasint"`
	Version Version     `cbor:"2,keyasint"`
}
