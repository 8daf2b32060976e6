package offload

import (
	"bytes"
	"math"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/shared/wire"
)

// Places in a frame that carries a client's packet.
const (
	atTunnel = ethernetSize + ipv4.HeaderLen
	atClient = ethernetSize + wire.TunnelOverhead

	maxHeaders = atClient + ipv6.HeaderLen + 3*tcpSize
)

var plainHeader = header{}.encode()

// Plain returns the parts of the write that hands one frame to the device.
func Plain(frame []byte) [][]byte { return [][]byte{plainHeader, frame} }

// Merge returns the parts of a write that hands the first frames to the device, and the
// frames that remain. It takes as many as make one segment, and may change the first.
func Merge(frames [][]byte) (parts, rest [][]byte) {
	first, ok := parse(frames[0])
	if !ok || len(frames) == 1 {
		return Plain(frames[0]), frames[1:]
	}
	parts = append(make([][]byte, 1, 1+len(frames)), first.frame)
	last, length := first, len(first.frame)
	for _, frame := range frames[1:] {
		next, ok := parse(frame)
		if !ok || length+len(next.data()) > math.MaxUint16 || !next.follows(last, len(first.data())) || last.is(first) && !first.intact() || !next.intact() {
			break
		}
		parts, last, length = append(parts, next.data()), next, length+len(next.data())
	}
	if last.is(first) {
		return Plain(first.frame), frames[1:]
	}
	first.tcp()[atTCPFlags] = last.tcp()[atTCPFlags]
	parts[0] = first.extend(length).encode()
	return parts, frames[len(parts)-1:]
}

// segment is a frame with a client's TCP data in the tunnel.
type segment struct {
	frame         []byte
	atTCP, atData int
}

func (s segment) tcp() []byte           { return s.frame[s.atTCP:] }
func (s segment) data() []byte          { return s.frame[s.atData:] }
func (s segment) is(other segment) bool { return &s.frame[0] == &other.frame[0] }

func parse(frame []byte) (s segment, ok bool) {
	if len(frame) <= atClient+ipv6.HeaderLen+tcpSize || be.Uint16(frame[atEtherType:]) != unix.ETH_P_IP || !carries4(frame[ethernetSize:], unix.IPPROTO_UDP) {
		return s, false
	}
	if udp := frame[atTunnel:]; be.Uint16(udp[atUDPTarget:]) != wire.TunnelPort || int(be.Uint16(udp[atUDPLength:])) != len(udp) || be.Uint16(udp[atUDPSum:]) != 0 {
		return s, false
	}
	switch ip := frame[atClient:]; {
	case carries4(ip, unix.IPPROTO_TCP):
		s.atTCP = atClient + ipv4.HeaderLen
	case ip[0]>>4 == ipv6.Version && ip[atProtocol6] == unix.IPPROTO_TCP && int(be.Uint16(ip[atLength6:])) == len(ip)-ipv6.HeaderLen:
		s.atTCP = atClient + ipv6.HeaderLen
	default:
		return s, false
	}
	s.frame, s.atData = frame, s.atTCP+tcpHeaderSize(frame[s.atTCP:])
	return s, s.atData >= s.atTCP+tcpSize && s.atData < len(frame) && s.tcp()[atTCPFlags]&^psh == ack
}

// carries4 reports a whole IPv4 packet of a protocol, with no options.
func carries4(ip []byte, protocol uint8) bool {
	return ip[0] == 0x45 && ip[atProtocol4] == protocol && int(be.Uint16(ip[atLength4:])) == len(ip) && be.Uint16(ip[atFragment4:])&0x3fff == 0
}

// intact checks the checksums, which a merged segment gets anew.
func (s segment) intact() bool {
	outer, inner := s.frame[ethernetSize:atTunnel], s.frame[atClient:s.atTCP]
	return Sum(0, outer) == 0xffff && (!is4(inner) || Sum(0, inner) == 0xffff) && Sum(PseudoSum(inner, unix.IPPROTO_TCP, len(s.tcp())), s.tcp()) == 0xffff
}

// follows reports whether cutting at size would yield the one segment after the other.
func (s segment) follows(last segment, size int) bool {
	if len(last.data()) != size || len(s.data()) > size || last.tcp()[atTCPFlags]&psh != 0 || s.atData != last.atData ||
		be.Uint32(s.tcp()[atSequence:]) != be.Uint32(last.tcp()[atSequence:])+uint32(size) {
		return false
	}
	var ours, theirs [maxHeaders]byte
	return bytes.Equal(s.shared(ours[:]), last.shared(theirs[:]))
}

// shared copies the headers, less what differs between the packets of one segment.
func (s segment) shared(b []byte) []byte {
	b = b[:copy(b, s.frame[:s.atData])]
	for _, ip := range [...][]byte{b[ethernetSize:], b[atClient:]} {
		if is4(ip) {
			be.PutUint32(ip[atLength4:], 0) // and the identifier
			be.PutUint16(ip[atSum4:], 0)
		} else {
			be.PutUint16(ip[atLength6:], 0)
		}
	}
	be.PutUint16(b[atTunnel+atUDPLength:], 0)
	tcp := b[s.atTCP:]
	be.PutUint32(tcp[atSequence:], 0)
	be.PutUint16(tcp[atTCPSum:], 0)
	tcp[atTCPFlags] = 0
	return b
}

// extend makes the headers those of a frame of the given length, with its checksum left open.
func (s segment) extend(length int) header {
	inner, kind := s.frame[atClient:], uint8(unix.VIRTIO_NET_HDR_GSO_TCPV6)
	if is4(inner) {
		kind = unix.VIRTIO_NET_HDR_GSO_TCPV4
	}
	resize(s.frame[ethernetSize:], length-ethernetSize, 0)
	be.PutUint16(s.frame[atTunnel+atUDPLength:], uint16(length-atTunnel))
	resize(inner, length-atClient, 0)
	be.PutUint16(s.tcp()[atTCPSum:], PseudoSum(inner, unix.IPPROTO_TCP, length-s.atTCP))
	return header{
		Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, Kind: kind | inTunnel4, Headers: uint16(s.atData), SegmentSize: uint16(len(s.data())),
		SumStart: uint16(s.atTCP), SumOffset: atTCPSum, OuterTransport: atTunnel, InnerIP: atClient,
	}
}
