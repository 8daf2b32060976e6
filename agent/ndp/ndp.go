// Package ndp reads and writes the IPv6 packets of a router's neighbour discovery
// (RFC 4861). The usual library would bring the tables of IDNA into the agent.
package ndp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// Type is that of an ICMPv6 message.
type Type uint8

// The types.
const (
	EchoRequest           Type = 128
	echoReply             Type = 129
	RouterSolicitation    Type = 133
	routerAdvertisement   Type = 134
	NeighbourSolicitation Type = 135
	NeighbourAdvert       Type = 136
)

const (
	// HeaderSize is that of IPv6.
	HeaderSize = 40
	icmpv6     = 58
	// onLink is the hop limit that shows that no router has passed a packet on.
	onLink = 255

	flagRouter, flagSolicited, flagOverride = 0x80, 0x40, 0x20

	optionSource, optionTarget, optionPrefix, optionMTU, optionDNS = 1, 2, 3, 5, 25
)

// Lifetime is how long a client may rely on an advertisement. Phones ignore short ones,
// and sleep through several.
const Lifetime = time.Hour

// ErrMalformed marks a packet that RFC 4861 says to discard.
var ErrMalformed = errors.New("malformed neighbour discovery")

// Message is one from a client.
type Message struct {
	Type     Type
	Src, Dst netip.Addr
	// Target is what a neighbour solicitation or advertisement is about.
	Target netip.Addr

	body []byte
}

// Parse reads an IPv6 packet. Options are not read: the frame says who sent it.
func Parse(packet []byte) (Message, error) {
	const shortest, withTarget = 8, 24
	if len(packet) < HeaderSize+shortest || packet[0]>>4 != 6 || packet[6] != icmpv6 {
		return Message{}, ErrMalformed
	}
	size := int(binary.BigEndian.Uint16(packet[4:]))
	if size < shortest || HeaderSize+size > len(packet) {
		return Message{}, ErrMalformed
	}
	packet = packet[:HeaderSize+size]
	icmp := packet[HeaderSize:]
	m := Message{Type: Type(icmp[0]), Src: addr.IPv6.Read(packet[8:]), Dst: addr.IPv6.Read(packet[24:]), body: icmp[4:]}
	if icmp[1] != 0 || checksum(packet) != 0 || m.Src.IsMulticast() || m.Type != EchoRequest && packet[7] != onLink {
		return Message{}, ErrMalformed
	}
	if m.Type == NeighbourSolicitation || m.Type == NeighbourAdvert {
		if size < withTarget {
			return Message{}, ErrMalformed
		}
		m.Target = addr.IPv6.Read(icmp[8:])
	}
	return m, nil
}

// Answer returns the router's answer to a ping or a neighbour solicitation.
func (m Message) Answer(router addr.MAC) []byte {
	if m.Type == EchoRequest {
		return build(addr.Router, m.Src, echoReply, m.body)
	}
	return advertise(m.Src, flagSolicited, router)
}

// Announcement says, unasked, which MAC the router has.
func Announcement(router addr.MAC) []byte { return advertise(netip.IPv6LinkLocalAllNodes(), 0, router) }

func advertise(to netip.Addr, flags byte, router addr.MAC) []byte {
	return build(addr.Router, to, NeighbourAdvert,
		[]byte{flagRouter | flagOverride | flags, 0, 0, 0}, addr.Router.AsSlice(), option(optionTarget, router[:]))
}

// Probe asks the holder of an address to answer to a MAC.
func Probe(from, target netip.Addr, answerTo addr.MAC) []byte {
	return build(from, target, NeighbourSolicitation, make([]byte, 4), target.AsSlice(), option(optionSource, answerTo[:]))
}

// Advertisement is a router's, for one client.
type Advertisement struct {
	// To is the client that asked, if any did.
	To     netip.Addr
	Router addr.MAC
	// Prefix is the client's own. With none, the router withdraws itself and its DNS server.
	Prefix netip.Prefix
	// Stale is one that the client must stop using, if any.
	Stale netip.Prefix
	DNS   netip.Addr
	MTU   int
}

// Packet returns the advertisement. No prefix is on the link, so all goes by the router (RFC 8273).
func (a Advertisement) Packet() []byte {
	const hopLimit, autonomous = 64, 0x40
	var seconds uint32
	if a.Prefix.IsValid() {
		seconds = uint32(Lifetime / time.Second)
	}
	number := func(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
	prefix := func(p netip.Prefix, preferred uint32) []byte {
		if !p.IsValid() {
			return nil
		}
		return option(optionPrefix, []byte{byte(p.Bits()), autonomous}, number(2*preferred), number(preferred), number(0), p.Addr().AsSlice())
	}
	parts := [][]byte{
		binary.BigEndian.AppendUint16([]byte{hopLimit, 0}, uint16(seconds)), make([]byte, 8),
		option(optionSource, a.Router[:]), option(optionMTU, []byte{0, 0}, number(uint32(a.MTU))),
		prefix(a.Stale, 0), prefix(a.Prefix, seconds),
	}
	if a.DNS.IsValid() {
		parts = append(parts, option(optionDNS, []byte{0, 0}, number(seconds), a.DNS.AsSlice()))
	}
	if !a.To.IsLinkLocalUnicast() {
		a.To = netip.IPv6LinkLocalAllNodes()
	}
	return build(addr.Router, a.To, routerAdvertisement, parts...)
}

// option takes content that fills whole units of 8 bytes, with the 2 of its header.
func option(kind byte, content ...[]byte) []byte {
	body := slices.Concat(content...)
	return append([]byte{kind, byte((len(body) + 2) / 8)}, body...)
}

func build(src, dst netip.Addr, t Type, body ...[]byte) []byte {
	packet := slices.Concat([]byte{6 << 4, 0, 0, 0, 0, 0, icmpv6, onLink}, src.AsSlice(), dst.AsSlice(), []byte{byte(t), 0, 0, 0}, slices.Concat(body...))
	binary.BigEndian.PutUint16(packet[4:], uint16(len(packet)-HeaderSize))
	binary.BigEndian.PutUint16(packet[HeaderSize+2:], checksum(packet))
	return packet
}

// checksum is zero for a packet that has the right one.
func checksum(packet []byte) uint16 {
	sum := uint32(icmpv6 + len(packet) - HeaderSize)
	for i, b := range packet[8:] { // the addresses, and the message
		sum += uint32(b) << (8 - i%2*8)
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
