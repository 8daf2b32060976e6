package packet

import (
	"math/rand/v2"
	"net/netip"
	"slices"

	"smesh/gateway/owner"
	"smesh/shared/addr"
)

// This file has all that differs between the headers of IPv4 and IPv6.

// Offsets and sizes in the IPv4 header.
const (
	ipHeader   = 20
	atLength   = 2
	atID       = 4
	atFragment = 6
	atTTL      = 8
	atProtocol = 9
	atIPSum    = 10
	atSource   = 12
)

// Offsets and sizes in the IPv6 header, and its extensions.
const (
	ip6Header  = 40
	atLength6  = 4
	atNext     = 6
	atHopLimit = 7
	atSource6  = 8

	hopByHop, routing, fragment, options = 0, 43, 44, 60

	extensionUnit = 8
	// leastMTU fits every path of IPv6.
	leastMTU = 1280
)

// header is what precedes the transport's own.
type header struct {
	family         addr.Family
	source, target netip.Addr
	protocol       owner.Protocol
	size           int
	// whole says that the packet is no fragment, and has the length that it states.
	whole bool
}

// readHeader reports false if ip does not start with a whole header.
func readHeader(ip []byte) (h header, ok bool) {
	var addresses []byte
	switch {
	case len(ip) >= ipHeader && ip[0]>>4 == 4:
		h = header{family: addr.IPv4, protocol: owner.Protocol(ip[atProtocol]), size: int(ip[0]&0xf) * 4}
		h.whole, addresses = int(be.Uint16(ip[atLength:])) == len(ip) && be.Uint16(ip[atFragment:])&0x3fff == 0, ip[atSource:]
	case len(ip) >= ip6Header && ip[0]>>4 == 6:
		h = header{family: addr.IPv6, protocol: owner.Protocol(ip[atNext]), size: ip6Header}
		h.whole, addresses = int(be.Uint16(ip[atLength6:])) == len(ip)-ip6Header, ip[atSource6:]
		for slices.Contains([]owner.Protocol{hopByHop, routing, fragment, options}, h.protocol) {
			if len(ip) < h.size+extensionUnit {
				return h, false
			}
			h.whole = h.whole && h.protocol != fragment
			h.protocol, h.size = owner.Protocol(ip[h.size]), h.size+(1+int(ip[h.size+1]))*extensionUnit
		}
	default:
		return h, false
	}
	h.source, h.target = h.family.Read(addresses), h.family.Read(addresses[h.family.Size():])
	return h, h.size >= ipHeader && h.size <= len(ip)
}

// headerOf is for a packet that is known to be good.
func headerOf(ip []byte) header {
	h, _ := readHeader(ip)
	return h
}

// wrap puts a header before a body. The packet still needs finish.
func wrap(source, target netip.Addr, protocol owner.Protocol, body []byte) []byte {
	const hops = 64
	start := addr.Pick(addr.FamilyOf(source),
		[]byte{4<<4 | ipHeader/4, atTTL: hops, atProtocol: byte(protocol), atSource - 1: 0},
		[]byte{6 << 4, atNext: byte(protocol), atHopLimit: hops})
	return slices.Concat(start, source.AsSlice(), target.AsSlice(), body)
}

// setLength makes the header fit the packet.
func setLength(ip []byte) []byte {
	if h := headerOf(ip); h.family == addr.IPv6 {
		be.PutUint16(ip[atLength6:], uint16(len(ip)-ip6Header))
	} else {
		be.PutUint16(ip[atLength:], uint16(len(ip)))
		be.PutUint16(ip[atIPSum:], 0)
		be.PutUint16(ip[atIPSum:], ^sum(0, ip[:h.size]))
	}
	return ip
}

// refragment cuts an IPv6 packet that only reassembly can have made so long. The
// kernel would do that for IPv4, but would bounce this.
func refragment(ip []byte) [][]byte {
	const longestWhole, more = 1500, 1
	if headerOf(ip).family != addr.IPv6 || len(ip) <= longestWhole {
		return [][]byte{ip}
	}
	var fragments [][]byte
	id, offset := be.AppendUint32(nil, rand.Uint32()), 0
	for piece := range slices.Chunk(ip[ip6Header:], leastMTU-ip6Header-extensionUnit) {
		place := uint16(offset)
		if offset += len(piece); ip6Header+offset < len(ip) {
			place |= more
		}
		f := slices.Concat(ip[:ip6Header], be.AppendUint16([]byte{ip[atNext], 0}, place), id, piece)
		f[atNext] = fragment
		fragments = append(fragments, setLength(f))
	}
	return fragments
}

// echoRequest is the ICMP type of a ping.
func (h header) echoRequest() byte { return addr.Pick[byte](h.family, 8, 128) }

// errorTypes are ICMP's destination unreachable, time exceeded, parameter problem and packet too big.
func (h header) errorTypes() []byte {
	return addr.Pick(h.family, []byte{3, 11, 12}, []byte{1, 3, 4, 2})
}
