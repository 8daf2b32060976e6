package packet

import (
	"math/rand/v2"
	"slices"

	"smesh/gateway/owner"
	"smesh/shared/addr"
)

// segmentSize bounds the packets that a merged TCP packet is cut into. It fits
// every path, since the sizes that the client chose are no longer known.
const segmentSize = 1240

// Restore turns a packet that Parse accepted into what was on the wire. The
// kernel hands over packets as it holds them, with segments merged and the
// checksum left for the hardware to complete.
func Restore(p owner.Packet) [][]byte {
	ip := p.Data
	body := bodyOf(ip)
	switch p.Flow.Protocol {
	case owner.UDP:
		if be.Uint16(body[atUDPSum:]) == pseudoSum(ip) {
			finish(ip, atUDPSum)
		}
	case owner.TCP:
		if len(ip) > segmentSize {
			return split(ip)
		}
		if be.Uint16(body[atTCPSum:]) == pseudoSum(ip) {
			finish(ip, atTCPSum)
		}
	}
	return refragment(ip)
}

func split(ip []byte) [][]byte {
	h := headerOf(ip)
	at := h.size
	if tcp := ip[at:]; be.Uint16(tcp[atTCPSum:]) != pseudoSum(ip) && sum(uint32(pseudoSum(ip)), tcp) != 0xffff {
		return nil // damaged, which new checksums would hide
	}
	headers := ip[:at+tcpSize(ip[at:])]
	if len(headers) >= segmentSize {
		return refragment(finish(ip, atTCPSum)) // IPv6's extensions have no bound
	}
	var segments [][]byte
	seq, left := be.Uint32(ip[at+atSeq:]), len(ip)-len(headers)
	for payload := range slices.Chunk(ip[len(headers):], segmentSize-len(headers)) {
		segment := slices.Concat(headers, payload)
		if h.family == addr.IPv4 {
			be.PutUint16(segment[atID:], be.Uint16(ip[atID:])+uint16(len(segments)))
		}
		be.PutUint32(segment[at+atSeq:], seq)
		if seq, left = seq+uint32(len(payload)), left-len(payload); left > 0 {
			segment[at+atFlags] &^= fin | psh
		}
		segments = append(segments, finish(segment, atTCPSum))
	}
	return segments
}

// Refusal returns the reset with which the remote host would answer a TCP
// packet of a connection that it does not know (RFC 9293, 3.10.7.1).
func Refusal(p owner.Packet) []byte {
	tcp := bodyOf(p.Data)
	if tcp[atFlags]&ack != 0 {
		return toClient(p.Flow, rst, be.Uint32(tcp[atAck:]), 0)
	}
	length := len(tcp) - tcpSize(tcp) + int(tcp[atFlags]&fin) + int(tcp[atFlags]&syn/syn)
	return toClient(p.Flow, rst|ack, 0, be.Uint32(tcp[atSeq:])+uint32(length))
}

// ACKProbe returns a bare ACK with made-up numbers. The client answers it with an
// ACK that has the true ones, from which Refusal makes a reset that it believes.
func ACKProbe(f owner.Flow) []byte { return toClient(f, ack, rand.Uint32(), rand.Uint32()) }

func toClient(f owner.Flow, flags byte, seq, acked uint32) []byte {
	tcp := make([]byte, tcpHeader)
	be.PutUint16(tcp, f.RemotePort)
	be.PutUint16(tcp[2:], f.ClientPort)
	be.PutUint32(tcp[atSeq:], seq)
	be.PutUint32(tcp[atAck:], acked)
	tcp[atOffset], tcp[atFlags] = tcpHeader/4<<4, flags
	if flags&rst == 0 {
		be.PutUint16(tcp[atWindow:], 0xffff)
	}
	return finish(wrap(f.Remote, f.Client, owner.TCP, tcp), atTCPSum)
}

// Encapsulate puts a packet behind the VXLAN-GPE header of the mesh's tunnel.
func Encapsulate(ip []byte) []byte {
	const hasVNIAndProtocol, vni = 0x0c, 1
	next := addr.Pick[byte](headerOf(ip).family, 1, 2)
	return slices.Concat([]byte{hasVNIAndProtocol, 0, 0, next, 0, 0, vni, 0}, ip)
}
