// Package udp reads and writes UDP in whole IPv4 packets, for sockets that see frames.
package udp

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

const (
	ipHeader  = 20
	udpHeader = 8
)

// Datagram is what a packet holds.
type Datagram struct {
	From, To netip.AddrPort
	Payload  []byte
}

// Parse does not check checksums: those of a sender on this machine, or
// behind an offloading card, are not filled in where a packet socket sees them.
func Parse(packet []byte) (Datagram, bool) {
	if len(packet) < ipHeader || packet[0]>>4 != 4 || packet[9] != unix.IPPROTO_UDP {
		return Datagram{}, false
	}
	start := int(packet[0]&0x0f) * 4
	if start < ipHeader || len(packet) < start+udpHeader {
		return Datagram{}, false
	}
	udp := packet[start:]
	size := int(binary.BigEndian.Uint16(udp[4:]))
	if size < udpHeader || size > len(udp) {
		return Datagram{}, false
	}
	return Datagram{
		From:    netip.AddrPortFrom(addr.IPv4.Read(packet[12:]), binary.BigEndian.Uint16(udp)),
		To:      netip.AddrPortFrom(addr.IPv4.Read(packet[16:]), binary.BigEndian.Uint16(udp[2:])),
		Payload: udp[udpHeader:size],
	}, true
}

// Packet leaves out the UDP checksum, as IPv4 allows. Its TTL shows that no router has passed it on.
func (d Datagram) Packet() []byte {
	p := make([]byte, ipHeader+udpHeader, ipHeader+udpHeader+len(d.Payload))
	p[0], p[8], p[9] = 0x45, 255, unix.IPPROTO_UDP
	binary.BigEndian.PutUint16(p[2:], uint16(cap(p)))
	copy(p[12:], d.From.Addr().AsSlice())
	copy(p[16:], d.To.Addr().AsSlice())
	var sum uint32
	for i := 0; i < ipHeader; i += 2 {
		sum += uint32(binary.BigEndian.Uint16(p[i:]))
	}
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(p[10:], ^uint16(sum+sum>>16))
	binary.BigEndian.PutUint16(p[ipHeader:], d.From.Port())
	binary.BigEndian.PutUint16(p[ipHeader+2:], d.To.Port())
	binary.BigEndian.PutUint16(p[ipHeader+4:], uint16(udpHeader+len(d.Payload)))
	return append(p, d.Payload...)
}
