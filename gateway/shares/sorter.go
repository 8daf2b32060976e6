package shares

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	maxLabels = 1 << 17
	// lightLength is the longest packet that counts as a call's.
	lightLength = 400
)

// sorter is the BPF program that tells a queue whose a packet is. It knows a client by the
// addr.Label of either address: in the packet's mark, its destination, or inside the tunnel.
type sorter struct {
	classes *ebpf.Map
	program *ebpf.Program
}

// newSorter takes what is added to the class of a light packet: one that is short, and not TCP.
func newSorter(light int32) (s sorter, err error) {
	s.classes, err = ebpf.NewMap(&ebpf.MapSpec{Name: "smesh_classes", Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: maxLabels, Flags: unix.BPF_F_NO_PREALLOC})
	if err == nil {
		s.program, err = ebpf.NewProgram(&ebpf.ProgramSpec{Name: "smesh_sort", Type: ebpf.SchedCLS, Instructions: s.source(light)})
	}
	if err != nil {
		s.close()
		return s, fmt.Errorf("load a BPF program: %w", err)
	}
	return s, nil
}

// close leaves both to the queues that use them.
func (s sorter) close() { _ = errors.Join(s.classes.Close(), s.program.Close()) }

func label(client netip.Addr) []byte { return binary.BigEndian.AppendUint32(nil, addr.Label(client)) }

func (s sorter) set(client netip.Addr, class uint32) error {
	return s.classes.Put(label(client), class)
}

func (s sorter) unset(client netip.Addr) { _ = s.classes.Delete(label(client)) } // fails if set has

// header says where an IP header has its protocol, and its addresses' labels.
type header struct{ protocol, source, destination int16 }

var ipv4, ipv6 = header{9, 12, 16}, header{6, 12, 28}

func (s sorter) source(light int32) asm.Instructions {
	const (
		packet, protocol                 = asm.R6, asm.R7
		length, mark                     = 0, 8 // in struct __sk_buff
		mark32, start                    = -8, -48
		ethernet, inspected, destination = 14, 32, 22
		fromNetworkHeader                = 1
	)
	type code = asm.Instructions
	find := func(at int16) code {
		return code{
			asm.LoadMapPtr(asm.R1, s.classes.FD()), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, int32(at)),
			asm.FnMapLookupElem.Call(), asm.JNE.Imm(asm.R0, 0, "found"),
		}
	}
	// A packet that is too short leaves zeros, which are nobody's.
	read := func(helper asm.BuiltinFunc, offset, size int32) code {
		return code{
			asm.Mov.Reg(asm.R1, packet), asm.Mov.Imm(asm.R2, offset), asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, start),
			asm.Mov.Imm(asm.R4, size), asm.Mov.Imm(asm.R5, fromNetworkHeader), helper.Call(),
		}
	}
	byFamily := func(name string, then func(header) code) code {
		return slices.Concat(
			code{asm.LoadMem(asm.R1, asm.RFP, start, asm.Byte), asm.RSh.Imm(asm.R1, 4), asm.JEq.Imm(asm.R1, 6, name+"6")},
			code{asm.LoadMem(protocol, asm.RFP, start+ipv4.protocol, asm.Byte)}, then(ipv4), code{asm.Ja.Label(name)},
			code{asm.LoadMem(protocol, asm.RFP, start+ipv6.protocol, asm.Byte).WithSymbol(name + "6")}, then(ipv6),
			code{asm.Mov.Imm(asm.R0, 0).WithSymbol(name)},
		)
	}
	// Without CAP_PERFMON, a helper may fill only stack that has been written.
	begin := code{asm.Mov.Reg(packet, asm.R1), asm.Mov.Imm(asm.R1, 0)}
	for at := int16(start); at < 0; at += 8 {
		begin = append(begin, asm.StoreMem(asm.RFP, at, asm.R1, asm.DWord))
	}
	return slices.Concat(
		begin, code{asm.LoadMem(asm.R1, packet, mark, asm.Word), asm.HostTo(asm.BE, asm.R1, asm.Word), asm.StoreMem(asm.RFP, mark32, asm.R1, asm.Word)},
		read(asm.FnSkbLoadBytesRelative, 0, inspected),
		byFamily("outer", func(h header) code { return append(find(mark32), find(start+h.destination)...) }),
		code{
			asm.JNE.Imm(protocol, unix.IPPROTO_UDP, "unknown"),
			asm.LoadMem(asm.R1, asm.RFP, start+destination, asm.Half), asm.JNE.Imm(asm.R1, int32(addr.NetworkOrder(wire.TunnelPort)), "unknown"),
		},
		read(asm.FnSkbLoadBytes, ethernet+wire.TunnelOverhead, inspected),
		byFamily("inner", func(h header) code { return append(find(start+h.source), find(start+h.destination)...) }),
		code{
			asm.Mov.Imm(asm.R0, 0).WithSymbol("unknown"), asm.Return(),

			asm.LoadMem(asm.R0, asm.R0, 0, asm.Word).WithSymbol("found"),
			asm.JEq.Imm(protocol, unix.IPPROTO_TCP, "done"),
			asm.LoadMem(asm.R1, packet, length, asm.Word), asm.JGT.Imm(asm.R1, lightLength, "done"),
			asm.Add.Imm(asm.R0, light),
			asm.Return().WithSymbol("done"),
		},
	)
}
