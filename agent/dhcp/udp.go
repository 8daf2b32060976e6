package dhcp

import (
	"encoding/binary"
	"net/netip"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"golang.org/x/sys/unix"
)

const (
	ipHeader  = 20
	udpHeader = 8
)

// udpPayload does not check checksums: those of a sender on this machine, or
// behind an offloading card, are not filled in where a packet socket sees them.
func udpPayload(packet []byte) ([]byte, bool) {
	if len(packet) < ipHeader || packet[0]>>4 != 4 || packet[9] != unix.IPPROTO_UDP {
		return nil, false
	}
	start := int(packet[0]&0x0f) * 4
	if start < ipHeader || len(packet) < start+udpHeader {
		return nil, false
	}
	udp := packet[start:]
	size := int(binary.BigEndian.Uint16(udp[4:]))
	if size < udpHeader || size > len(udp) || binary.BigEndian.Uint16(udp[2:]) != dhcpv4.ServerPort {
		return nil, false
	}
	return udp[udpHeader:size], true
}

// udpPacket leaves out the UDP checksum, as IPv4 allows.
func udpPacket(from, to netip.Addr, payload []byte) []byte {
	p := make([]byte, ipHeader+udpHeader, ipHeader+udpHeader+len(payload))
	p[0], p[8], p[9] = 0x45, 64, unix.IPPROTO_UDP
	binary.BigEndian.PutUint16(p[2:], uint16(cap(p)))
	copy(p[12:], from.AsSlice())
	copy(p[16:], to.AsSlice())
	var sum uint32
	for i := 0; i < ipHeader; i += 2 {
		sum += uint32(binary.BigEndian.Uint16(p[i:]))
	}
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(p[10:], ^uint16(sum+sum>>16))
	binary.BigEndian.PutUint16(p[ipHeader:], dhcpv4.ServerPort)
	binary.BigEndian.PutUint16(p[ipHeader+2:], dhcpv4.ClientPort)
	binary.BigEndian.PutUint16(p[ipHeader+4:], uint16(udpHeader+len(payload)))
	return append(p, payload...)
}
