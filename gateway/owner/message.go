package owner

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// Message is what one gateway tells another about ownership. One field is set,
// and each is safe to repeat.
type Message struct {
	Ask     *Ask     `cbor:"1,keyasint,omitempty"`
	Answer  *Answer  `cbor:"2,keyasint,omitempty"`
	Query   *Flow    `cbor:"3,keyasint,omitempty"`
	Verdict *Verdict `cbor:"4,keyasint,omitempty"`
	Disown  *Disown  `cbor:"5,keyasint,omitempty"`
	Census  *Census  `cbor:"6,keyasint,omitempty"`
	Roster  *Roster  `cbor:"7,keyasint,omitempty"`
	Resign  *Resign  `cbor:"8,keyasint,omitempty"`
	// Noted is the serial of a Resign that has arrived.
	Noted     uint64     `cbor:"9,keyasint,omitempty"`
	Downloads *Downloads `cbor:"10,keyasint,omitempty"`
}

// Ask tells a gateway to stop treating a client as settled and to list its flows.
type Ask struct {
	Client netip.Addr `cbor:"1,keyasint"`
	Serial uint64     `cbor:"2,keyasint"`
	// Turn is a Lamport clock. Of two asks that cross, the lower goes first.
	Turn uint64 `cbor:"3,keyasint"`
	// From is the first part of the answer that the asker lacks.
	From uint16 `cbor:"4,keyasint,omitempty"`
	// Sticky announces that the asker will also forward the client's new flows
	// to the hosts in the answer.
	Sticky bool `cbor:"5,keyasint,omitempty"`
	// Except lists the hosts that Sticky leaves out.
	Except []netip.Addr `cbor:"6,keyasint,omitempty"`
	// Peek wants only the list, and leaves the client settled where it is.
	Peek bool `cbor:"7,keyasint,omitempty"`
	// Idle says that the asker is no candidate. Any other ask makes it one.
	Idle bool `cbor:"8,keyasint,omitempty"`
	// Ports is like Sticky, for new flows from the client's ports in the answer.
	Ports bool `cbor:"9,keyasint,omitempty"`
	// ExceptPorts lists the UDP ports that Ports leaves out.
	ExceptPorts []uint16 `cbor:"10,keyasint,omitempty"`
}

// Answer is one part of a list of flows. With no Parts it says that the sender
// is still listing, or busy with an ask of its own, and will answer.
type Answer struct {
	Client netip.Addr `cbor:"1,keyasint"`
	Serial uint64     `cbor:"2,keyasint"`
	// Edition keeps the parts of two listings apart.
	Edition uint64 `cbor:"3,keyasint,omitempty"`
	Part    uint16 `cbor:"4,keyasint,omitempty"`
	Parts   uint16 `cbor:"5,keyasint,omitempty"`
	Claims  []byte `cbor:"6,keyasint,omitempty"`
	// Idle says that the sender is no candidate.
	Idle bool `cbor:"7,keyasint,omitempty"`
	// Others are candidates that the asker may not have heard from yet.
	Others []addr.NodeID `cbor:"8,keyasint,omitempty"`
}

// Census asks a gateway for which clients it is a candidate.
type Census struct {
	Serial uint64 `cbor:"1,keyasint"`
	// After is the last client of the page before.
	After netip.Addr `cbor:"2,keyasint,omitzero"`
	// Met is set if the sender has only now met the addressee, who has therefore
	// missed its asks and needs a census too. It tells one meeting from the next.
	Met uint64 `cbor:"3,keyasint,omitempty"`
}

// Roster is one page of the answer to a Census, in the order of addresses.
type Roster struct {
	Serial  uint64       `cbor:"1,keyasint"`
	Edition uint64       `cbor:"2,keyasint"`
	Clients []netip.Addr `cbor:"3,keyasint,omitempty"`
	More    bool         `cbor:"4,keyasint,omitempty"`
}

// Resign says that the sender is no longer a candidate for some clients.
type Resign struct {
	Serial  uint64       `cbor:"1,keyasint"`
	Clients []netip.Addr `cbor:"2,keyasint"`
}

// Verdict answers the query for one connection.
type Verdict struct {
	Flow  Flow `cbor:"1,keyasint"`
	Owned bool `cbor:"2,keyasint,omitempty"`
}

// Disown tells the loser of double claims to forget them.
type Disown struct {
	Client netip.Addr `cbor:"1,keyasint"`
	Claims []byte     `cbor:"2,keyasint"`
}

// Downloads names TCP connections of the sender that have just received data. The
// addressee resets them if the sender dies.
type Downloads struct {
	Client netip.Addr `cbor:"1,keyasint"`
	Claims []byte     `cbor:"2,keyasint"`
}

const (
	// window is how many parts one ask draws. They fit a default socket buffer.
	window = 64
	// These fit a message.
	partSize  = 1000 // bytes of claims
	pageSize  = 1000 // bytes of addresses
	maxOthers = 8
)

var errMalformed = errors.New("malformed ownership message")

// Decode parses a message about one family. One of a later version has no field set.
func Decode(data []byte, family addr.Family) (Message, error) {
	m, err := wire.Decode[Message](data)
	if err != nil {
		return Message{}, err
	}
	valid := func(f Flow) bool { return family.Has(f.Client) && family.Has(f.Remote) && !f.IsGroup() }
	whole := func(client netip.Addr, claims []byte) bool {
		return family.Has(client) && client == ClientOf(client) && len(claims)%claimSize(client) == 0
	}
	switch a := m.Answer; {
	case m.Ask != nil && !whole(m.Ask.Client, nil),
		a != nil && (!whole(a.Client, a.Claims) || a.Part >= max(a.Parts, 1)),
		m.Roster != nil && m.Roster.More && len(m.Roster.Clients) == 0,
		m.Query != nil && !valid(*m.Query),
		m.Verdict != nil && !valid(m.Verdict.Flow),
		m.Downloads != nil && !whole(m.Downloads.Client, nil),
		m.Disown != nil && !whole(m.Disown.Client, m.Disown.Claims):
		return Message{}, errMalformed
	}
	return m, nil
}

// page returns as many of the first addresses as fit a message.
func page(addresses []netip.Addr) []netip.Addr {
	if len(addresses) == 0 {
		return addresses
	}
	return addresses[:min(len(addresses), pageSize/(1+addresses[0].BitLen()/8))]
}

// A packed claim is what the client's address has beyond ClientOf, the remote
// address, the protocol, a byte of flags and the two ports.
func claimSize(client netip.Addr) int { return 2*client.BitLen()/8 - heldBytes(client) + 6 }

func heldBytes(client netip.Addr) int { return addr.Held(client).Bits() / 8 }

// pack returns at least one part, so that an empty list is an answer too.
func pack(claims []Claim) [][]byte {
	parts := [][]byte{nil}
	for _, c := range claims {
		if len(parts[len(parts)-1])+claimSize(c.Client) > partSize {
			parts = append(parts, make([]byte, 0, partSize))
		}
		var flags byte
		if c.Replied {
			flags = 1
		}
		part := parts[len(parts)-1]
		part = append(part, c.Client.AsSlice()[heldBytes(c.Client):]...)
		part = append(append(part, c.Remote.AsSlice()...), byte(c.Protocol), flags)
		part = binary.BigEndian.AppendUint16(part, c.ClientPort)
		parts[len(parts)-1] = binary.BigEndian.AppendUint16(part, c.RemotePort)
	}
	return parts
}

func unpack(client netip.Addr, part []byte) []Claim {
	family, size, held := addr.FamilyOf(client), claimSize(client), heldBytes(client)
	claims, source := make([]Claim, 0, len(part)/size), client.AsSlice()
	for claim := range slices.Chunk(part[:len(part)-len(part)%size], size) {
		remote := claim[copy(source[held:], claim):]
		rest := remote[family.Size():]
		f := Flow{
			Client:     family.Read(source),
			Remote:     family.Read(remote),
			Protocol:   Protocol(rest[0]),
			ClientPort: binary.BigEndian.Uint16(rest[2:]),
			RemotePort: binary.BigEndian.Uint16(rest[4:]),
		}
		if !f.IsGroup() {
			claims = append(claims, Claim{f, rest[1]&1 != 0})
		}
	}
	return claims
}
