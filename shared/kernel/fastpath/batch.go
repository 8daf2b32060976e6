package fastpath

import (
	"math"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// A batch is many segments of TCP behind one set of headers, as a sender or a
// network card has merged them. The interface by which it leaves cuts it.

const (
	tcpHeaderLength = 12
	// batchHeadersSize reaches that field behind either family's header.
	batchHeadersSize = 56
)

// measure sets onWire to the length of the packet's frame, or of those that it will be cut
// into. That is 0 for a batch that is to ask for an entry only so that nothing overtakes it.
func (s step) measure() code {
	measured := s.label("measured")
	c := join(code{asm.Mov.Reg(asm.R2, frame)}, packetBatchSize.load(asm.R1), code{asm.JEq.Imm(asm.R1, 0, measured)})
	if s.unwraps {
		return join(c, code{asm.Mov.Imm(asm.R2, 0)}, labelled(measured, onWire.store(asm.R2)))
	}
	offset, families := int32(ethernetSize), []ip{s.ip}
	switch {
	case s.bare:
		offset = 0
	case s.relays:
		offset, families = ethernetSize+tunnelSize, []ip{ipv4, ipv6}
		c = join(c, s.part(ipProtocol, asm.Byte).must(unix.IPPROTO_UDP), s.destinationPort().must(network16(wire.TunnelPort)))
	}
	c = join(c, code{asm.JGT.Imm(frame, math.MaxUint16, toKernel)}, blank(batchHeaders, batchHeadersSize), read(offset, batchHeaders, batchHeadersSize))
	for _, h := range families {
		other := h.label("unlike")
		c = join(c, h.at(batchHeaders).segmentLength(offset, other), code{asm.Ja.Label(measured), asm.Mov.Imm(asm.R2, 0).WithSymbol(other)})
	}
	return join(c, code{asm.Ja.Label(toKernel)}, labelled(measured, onWire.store(asm.R2)))
}

// segmentLength puts the length of a batch's frames in R2, or jumps unless it is this family's TCP.
func (h ip) segmentLength(offset int32, other string) code {
	lengthAt, uncounted := addr.Pick[int16](h.family, ipLength, 4), addr.Pick(h.family, 0, int32(h.size))
	return join(
		h.plain(other), h.part(h.protocolAt, asm.Byte).is(unix.IPPROTO_TCP, other),
		// In a batch of the tunnel's own datagrams, this header would be that of the first alone.
		h.part(lengthAt, asm.Half).load(asm.R1), code{asm.HostTo(asm.BE, asm.R1, asm.Half), asm.Add.Imm(asm.R1, offset+uncounted)},
		packetLength.load(asm.R4), code{asm.JNE.Reg(asm.R1, asm.R4, other)},
		// What the step adds, the headers, and one segment's data.
		code{asm.Mov.Reg(asm.R2, frame), asm.Sub.Reg(asm.R2, asm.R4), asm.Add.Imm(asm.R2, offset+int32(h.size))},
		h.part(h.size+tcpHeaderLength, asm.Byte).load(asm.R1), code{asm.RSh.Imm(asm.R1, 4), asm.LSh.Imm(asm.R1, 2), asm.Add.Reg(asm.R2, asm.R1)},
		packetBatchSize.load(asm.R1), code{asm.Add.Reg(asm.R2, asm.R1)},
	)
}
