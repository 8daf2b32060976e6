// Package offload does for a TAP device what a network card does for its driver:
// it completes checksums, cuts large TCP segments into packets, and merges such packets
// again. It knows the mesh's tunnel, so the kernel handles 64 KiB of a client's data at once.
package offload

import (
	"encoding/binary"
	"math/bits"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// HeaderSize is that of struct virtio_net_hdr_v1_hash_tunnel, which precedes each frame.
const HeaderSize = 24

// header is that struct, whose offsets count from the frame's start.
type header struct {
	Flags, Kind             uint8
	Headers, SegmentSize    uint16
	SumStart, SumOffset     uint16
	OuterTransport, InnerIP uint16
}

// Bits of a header's Kind, beside that of the inner protocol.
const (
	inTunnel4 = 0x20
	inTunnel6 = 0x40
)

func readHeader(b []byte) header {
	return header{b[0], b[1], le.Uint16(b[2:]), le.Uint16(b[4:]), le.Uint16(b[6:]), le.Uint16(b[8:]), le.Uint16(b[20:]), le.Uint16(b[22:])}
}

func (h header) encode() []byte {
	b := make([]byte, HeaderSize)
	b[0], b[1] = h.Flags, h.Kind
	for at, field := range [...]uint16{1: h.Headers, h.SegmentSize, h.SumStart, h.SumOffset, 10: h.OuterTransport, h.InnerIP} {
		if at > 0 {
			le.PutUint16(b[2*at:], field)
		}
	}
	return b
}

var le, be = binary.LittleEndian, binary.BigEndian

// Sizes of headers, and places in them.
const (
	ethernetSize = 14
	atEtherType  = 12

	atLength4   = 2
	atID4       = 4
	atFragment4 = 6
	atProtocol4 = 9
	atSum4      = 10
	atSource4   = 12

	atLength6   = 4
	atProtocol6 = 6
	atSource6   = 8

	atUDPTarget = 2
	atUDPLength = 4
	atUDPSum    = 6

	tcpSize     = 20
	atSequence  = 4
	atTCPOffset = 12
	atTCPFlags  = 13
	atTCPSum    = 16
)

// TCP's flags.
const (
	fin = 0x01
	psh = 0x08
	ack = 0x10
)

func is4(ip []byte) bool { return ip[0]>>4 == ipv4.Version }

func tcpHeaderSize(tcp []byte) int { return int(tcp[atTCPOffset]>>4) * 4 }

// resize gives an IP header the length of its packet. An IPv4 one also gets its
// identifier raised by step, and a new checksum.
func resize(ip []byte, length int, step uint16) {
	if !is4(ip) {
		be.PutUint16(ip[atLength6:], uint16(length-ipv6.HeaderLen))
		return
	}
	be.PutUint16(ip[atLength4:], uint16(length))
	be.PutUint16(ip[atID4:], be.Uint16(ip[atID4:])+step)
	be.PutUint16(ip[atSum4:], 0)
	be.PutUint16(ip[atSum4:], ^Sum(0, ip[:ip[0]&0xf*4]))
}

// PseudoSum is what an IP header adds to the checksum of TCP or UDP of some length.
func PseudoSum(ip []byte, protocol uint8, length int) uint16 {
	addresses := ip[atSource4:ipv4.HeaderLen]
	if !is4(ip) {
		addresses = ip[atSource6:ipv6.HeaderLen]
	}
	return Sum(add(uint16(protocol), uint16(length)), addresses)
}

func add(a, b uint16) uint16 {
	sum := uint32(a) + uint32(b)
	return uint16(sum + sum>>16)
}

// Sum adds data to a ones' complement sum (RFC 1071).
func Sum(start uint16, data []byte) uint16 {
	// The sum is the same in either byte order, and most machines load this one faster.
	var sum, carry uint64
	for ; len(data) >= 64; data = data[64:] {
		sum, carry = bits.Add64(sum, le.Uint64(data), 0)
		sum, carry = bits.Add64(sum, le.Uint64(data[8:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[16:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[24:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[32:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[40:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[48:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[56:]), carry)
		sum += carry
	}
	sum = sum>>32 + sum&0xffff_ffff
	for ; len(data) >= 4; data = data[4:] {
		sum += uint64(le.Uint32(data))
	}
	for i, b := range data {
		sum += uint64(b) << (8 * i)
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return add(start, bits.ReverseBytes16(uint16(sum)))
}
