package fastpath

import (
	"encoding/binary"
	"slices"

	"github.com/cilium/ebpf/asm"

	"smesh/shared/addr"
)

// This file has the words that the programs are written in. Each may change
// R0 to R5, and leaves the other registers alone.

type code = asm.Instructions

func join(parts ...code) code { return slices.Concat(parts...) }

// when is join if the condition holds, and otherwise nothing.
func when(condition bool, parts ...code) code {
	if !condition {
		return nil
	}
	return join(parts...)
}

// The registers that outlast a call.
const (
	packet = asm.R6 // the kernel's struct __sk_buff
	entry  = asm.R7
	// frame is the length that the packet will have when it leaves.
	frame = asm.R8
	index = asm.R9 // of the entry
	stack = asm.RFP
)

// field is a value at a fixed distance from a register.
type field struct {
	base   asm.Register
	offset int16
	size   asm.Size
}

// The fields of struct __sk_buff.
var (
	packetLength    = field{packet, 0, asm.Word}
	packetType      = field{packet, 4, asm.Word}
	packetMark      = field{packet, 8, asm.Word}
	packetProtocol  = field{packet, 16, asm.Word}
	packetHasVLAN   = field{packet, 20, asm.Word}
	packetDevice    = field{packet, 40, asm.Word}
	packetTicket    = field{packet, 44, asm.Word} // tc_index, which has 16 bits
	packetBatchSize = field{packet, 176, asm.Word}
)

// part is a field that begins some bytes into another.
func (f field) part(offset int16, size asm.Size) field { return field{f.base, f.offset + offset, size} }

func (f field) load(to asm.Register) code { return code{asm.LoadMem(to, f.base, f.offset, f.size)} }
func (f field) store(from asm.Register) code {
	return code{asm.StoreMem(f.base, f.offset, from, f.size)}
}
func (f field) copyTo(to field) code { return join(f.load(asm.R1), to.store(asm.R1)) }
func (f field) clear() code          { return join(code{asm.Mov.Imm(asm.R1, 0)}, f.store(asm.R1)) }

// storeBigEndian changes the register too.
func (f field) storeBigEndian(from asm.Register) code {
	return join(code{asm.HostTo(asm.BE, from, f.size)}, f.store(from))
}

func (f field) address(to asm.Register) code {
	return code{asm.Mov.Reg(to, f.base), asm.Add.Imm(to, int32(f.offset))}
}

// must leaves the packet to the kernel unless the field has this value.
func (f field) must(value int32) code { return f.is(value, toKernel) }

// is jumps unless the field has this value.
func (f field) is(value int32, otherwise string) code {
	return join(f.load(asm.R1), code{asm.JNE.Imm(asm.R1, value, otherwise)})
}

// unlike jumps if two fields differ.
func (f field) unlike(other field, label string) code {
	return join(f.load(asm.R1), other.load(asm.R2), code{asm.JNE.Reg(asm.R1, asm.R2, label)})
}

// unlikeWords is unlike for memory that is aligned to eight bytes.
func unlikeWords(a, b field, bytes int16, label string) (c code) {
	for at := int16(0); at < bytes; at += 8 {
		c = append(c, a.part(at, asm.DWord).unlike(b.part(at, asm.DWord), label)...)
	}
	return c
}

// copyWords copies memory that is aligned to eight bytes.
func copyWords(from, to field, bytes int16) (c code) {
	for at := int16(0); at < bytes; at += 8 {
		c = append(c, from.part(at, asm.DWord).copyTo(to.part(at, asm.DWord))...)
	}
	return c
}

// blank clears the stack that a helper is to fill, in whole words of eight bytes. For a
// process without CAP_PERFMON, newer verifiers do not count a helper's writes.
func blank(f field, bytes int16) code {
	c := code{asm.Mov.Imm(asm.R1, 0)}
	for at := f.offset &^ 7; at < f.offset+bytes; at += 8 {
		c = append(c, asm.StoreMem(f.base, at, asm.R1, asm.DWord))
	}
	return c
}

// network16 and network32 give what a load finds where a header holds the value.
func network16(v uint16) int32 { return int32(addr.NetworkOrder(v)) }

func network32(v uint32) int32 {
	return int32(binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, v)))
}

// The ends of a program.
const (
	toKernel = "kernel" // the packet goes on as if we were not there
	toDrop   = "drop"   // it is half rewritten

	verdictNext = -1
	verdictDrop = 2
)

func leave(verdict int32) code { return code{asm.Mov.Imm(asm.R0, verdict), asm.Return()} }

func end(label string, verdict int32) code { return labelled(label, leave(verdict)) }

func labelled(label string, c code) code {
	c[0] = c[0].WithSymbol(label)
	return c
}

// try calls a helper on the packet, with the further arguments in place, and jumps if it fails.
func try(helper asm.BuiltinFunc, failed string) code {
	return code{asm.Mov.Reg(asm.R1, packet), helper.Call(), asm.JNE.Imm(asm.R0, 0, failed)}
}

// read and write copy between the packet and the stack. Unlike direct access,
// they need neither aligned nor linear headers.
func read(offset int32, to field, bytes int32) code {
	return join(code{asm.Mov.Imm(asm.R2, offset)}, to.address(asm.R3), code{asm.Mov.Imm(asm.R4, bytes)}, try(asm.FnSkbLoadBytes, toKernel))
}

func write(offset int32, from field, bytes int32) code {
	return join(code{asm.Mov.Imm(asm.R2, offset)}, from.address(asm.R3),
		code{asm.Mov.Imm(asm.R4, bytes), asm.Mov.Imm(asm.R5, 0)}, try(asm.FnSkbStoreBytes, toDrop))
}

// fold adds the carry of a checksum in R1 to its low half.
var fold = code{asm.Mov.Reg(asm.R2, asm.R1), asm.RSh.Imm(asm.R2, 16), asm.And.Imm(asm.R1, 0xffff), asm.Add.Reg(asm.R1, asm.R2)}
