// Package packet reads and builds the few packets that a gateway handles
// itself: those held during an ask, and the segments that end an orphaned
// connection.
package packet

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"smesh/gateway/owner"
	"smesh/shared/addr"
)

// Offsets and sizes in the transports' headers.
const (
	tcpHeader   = 20
	atSeq       = 4
	atAck       = 8
	atOffset    = 12
	atFlags     = 13
	atWindow    = 14
	atTCPSum    = 16
	atUDPSum    = 6
	atICMPSum   = 2
	shortHeader = 8 // of UDP and ICMP
)

// TCP flags.
const (
	fin = 1 << iota
	syn
	rst
	psh
	ack
)

var be = binary.BigEndian

// Why a packet has no flow.
var (
	ErrMalformed = errors.New("malformed packet")
	ErrNoFlow    = errors.New("an ICMP message that starts no flow")
)

// Parse finds the flow of a whole, reassembled packet. A SYN is Opening.
func Parse(data []byte) (owner.Packet, error) {
	h, ok := readHeader(data)
	if !ok || !h.whole || h.protocol == 0 {
		return owner.Packet{}, ErrMalformed
	}
	p := owner.Packet{Kind: owner.Opening, Data: data, Flow: owner.Flow{Client: h.source, Remote: h.target, Protocol: h.protocol}}
	body := data[h.size:]
	switch p.Flow.Protocol {
	case owner.ICMPOf(h.family):
		if len(body) < shortHeader {
			return owner.Packet{}, ErrMalformed
		}
		if body[0] != h.echoRequest() {
			return owner.Packet{}, ErrNoFlow
		}
		p.Flow.ClientPort = be.Uint16(body[4:])
		return p, nil
	case owner.UDP:
		if len(body) < shortHeader {
			return owner.Packet{}, ErrMalformed
		}
	case owner.TCP:
		if len(body) < tcpHeader || tcpSize(body) < tcpHeader || tcpSize(body) > len(body) {
			return owner.Packet{}, ErrMalformed
		}
		if flags := body[atFlags]; flags&rst != 0 {
			p.Kind = owner.Reset
		} else if flags&(syn|ack|fin) != syn {
			p.Kind = owner.MidStream
		}
	default:
		return p, nil
	}
	p.Flow.ClientPort, p.Flow.RemotePort = be.Uint16(body), be.Uint16(body[2:])
	return p, nil
}

// Quoted finds the flow that an ICMP error is about. It comes from the flow's
// client, or else from a node on the way to it.
func Quoted(data []byte, nodes netip.Prefix) (owner.Flow, bool) {
	if _, err := Parse(data); !errors.Is(err, ErrNoFlow) {
		return owner.Flow{}, false
	}
	h := headerOf(data)
	body := data[h.size:]
	f, ok := Inbound(body[shortHeader:])
	return f, ok && slices.Contains(h.errorTypes(), body[0]) && (addr.Held(f.Client).Contains(h.source) || nodes.Contains(h.source))
}

// Inbound finds the flow of a packet for a client, of which the start is enough.
func Inbound(ip []byte) (f owner.Flow, ok bool) {
	h, ok := readHeader(ip)
	if !ok || len(ip) < h.size+shortHeader {
		return f, false
	}
	f = owner.Flow{Client: h.target, Remote: h.source, Protocol: h.protocol}
	switch body := ip[h.size:]; f.Protocol {
	case owner.TCP, owner.UDP:
		f.RemotePort, f.ClientPort = be.Uint16(body), be.Uint16(body[2:])
	case owner.ICMPOf(h.family):
		f.ClientPort = be.Uint16(body[4:])
	}
	return f, !f.IsGroup()
}

func bodyOf(ip []byte) []byte { return ip[headerOf(ip).size:] }
func tcpSize(tcp []byte) int  { return int(tcp[atOffset]>>4) * 4 }

// sum adds data to a ones' complement sum, and folds it.
func sum(total uint32, data []byte) uint16 {
	for ; len(data) >= 2; data = data[2:] {
		total += uint32(be.Uint16(data))
	}
	if len(data) == 1 {
		total += uint32(data[0]) << 8
	}
	for total > 0xffff {
		total = total&0xffff + total>>16
	}
	return uint16(total)
}

func pseudoSum(ip []byte) uint16 {
	h := headerOf(ip)
	if h.protocol == owner.ICMP {
		return 0 // it alone has no pseudo-header
	}
	return sum(uint32(h.protocol)+uint32(len(ip)-h.size), append(h.source.AsSlice(), h.target.AsSlice()...))
}

// finish sets a packet's length and its checksums.
func finish(ip []byte, atSum int) []byte {
	body := bodyOf(setLength(ip))
	be.PutUint16(body[atSum:], 0)
	check := ^sum(uint32(pseudoSum(ip)), body)
	if check == 0 && atSum == atUDPSum {
		check = 0xffff
	}
	be.PutUint16(body[atSum:], check)
	return ip
}
