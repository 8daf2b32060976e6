// Package wire defines what nodes say to each other. Everything is CBOR with
// small integer keys, and a reader skips the keys that it does not know, so a
// mesh can be upgraded one node at a time. A key is never reused.
package wire

import "github.com/fxamacker/cbor/v2"

// UDP ports.
const (
	TunnelPort  = 4790 // client packets, in VXLAN-GPE
	ControlPort = 4796 // sealed messages, on links and between node addresses
)

// TunnelID is the VXLAN network identifier of all client packets.
const TunnelID = 1

// TunnelOverhead is what IPv4, UDP and VXLAN-GPE add to a client's packet.
const TunnelOverhead = 36

// A flow's hash picks the tunnel's source port from this range, which spreads
// flows over queues and processors.
const (
	TunnelSourceLow  = 49152
	TunnelSourceHigh = 65535
)

// MaxMessage bounds an encoded Message, so that a sealed one fits in the
// smallest IPv6 packet.
const MaxMessage = 1190

// MaxPayload bounds what a service may send to another node in one message.
const MaxPayload = 1100

// MaxRecord bounds an encoded record.
const MaxRecord = 1024

var decoder = func() cbor.DecMode {
	mode, err := cbor.DecOptions{
		MaxNestedLevels:  12,
		MaxArrayElements: 4096,
		MaxMapPairs:      64,
		IndefLength:      cbor.IndefLengthForbidden,
		TagsMd:           cbor.TagsForbidden,
		UTF8:             cbor.UTF8DecodeInvalid,
	}.DecMode()
	if err != nil {
		panic(err)
	}
	return mode
}()

// Encode returns the CBOR of v. It panics on a type that has none, which is a
// mistake in the program and not in its input.
func Encode[T any](v T) []byte {
	data, err := cbor.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}

// Decode parses what Encode wrote, on this or on a later version.
func Decode[T any](data []byte) (T, error) {
	var v T
	err := decoder.Unmarshal(data, &v)
	return v, err
}
