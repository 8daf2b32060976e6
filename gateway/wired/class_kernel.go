package wired

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// The kernel's WireGuard clears a packet's mark and priority, and keeps only its
// flow hash. So one BPF program on its device puts the DSCP into the hash, and
// another on the uplink takes it from there into the outer header.

const (
	// classHash and a DSCP make such a hash. One other flow in 2^26 has one by chance.
	classHash = 0x4791c5c0
	maxDSCP   = 63

	skbHash  = 68 // in struct __sk_buff
	tcxNext  = -1
	scratch  = -8 // on the stack
	finished = "finished"
)

// kernelClasses holds the two programs in place, for as long as the daemon runs.
type kernelClasses struct {
	tunnel, uplink int
	links          []link.Link
}

// follow attaches the programs anew if either device is another than before.
func (k *kernelClasses) follow(tunnel int, uplink *netlink.LinkAttrs) error {
	if k.tunnel == tunnel && k.uplink == uplink.Index {
		return nil
	}
	k.close()
	k.tunnel, k.uplink = tunnel, uplink.Index
	var linkHeader int32
	if uplink.EncapType == "ether" {
		linkHeader = 14
	}
	return errors.Join(k.attach("smesh_class_in", tunnel, classToHash()), k.attach("smesh_class_out", uplink.Index, hashToClass(linkHeader)))
}

func (k *kernelClasses) attach(name string, device int, body asm.Instructions) error {
	body = append(body, asm.Mov.Imm(asm.R0, tcxNext).WithSymbol(finished), asm.Return())
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: name, Type: ebpf.SchedCLS, Instructions: body})
	if err != nil {
		return fmt.Errorf("load %s: %w", name, err)
	}
	defer func() { _ = program.Close() }() // the attachment keeps it
	attached, err := link.AttachTCX(link.TCXOptions{Interface: device, Program: program, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
	if err != nil {
		return fmt.Errorf("attach %s: %w", name, err)
	}
	k.links = append(k.links, attached)
	return nil
}

func (k *kernelClasses) close() {
	for _, attached := range k.links {
		_ = attached.Close()
	}
	k.links = nil
}

// begin keeps the packet in R6. Without CAP_PERFMON, a helper may fill only stack that has been written.
var begin = asm.Instructions{asm.Mov.Reg(asm.R6, asm.R1), asm.Mov.Imm(asm.R1, 0), asm.StoreMem(asm.RFP, scratch, asm.R1, asm.DWord)}

// moveHalfWord calls a helper that copies two bytes between the packet in R6 and scratch.
func moveHalfWord(helper asm.BuiltinFunc, offset int32) asm.Instructions {
	return asm.Instructions{
		asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Imm(asm.R2, offset),
		asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, scratch), asm.Mov.Imm(asm.R4, 2), asm.Mov.Imm(asm.R5, 0),
		helper.Call(), asm.JNE.Imm(asm.R0, 0, finished),
	}
}

func classToHash() asm.Instructions {
	return slices.Concat(
		begin,
		moveHalfWord(asm.FnSkbLoadBytes, 0),
		asm.Instructions{
			asm.LoadMem(asm.R2, asm.RFP, scratch, asm.Half), asm.HostTo(asm.BE, asm.R2, asm.Half),
			asm.RSh.Imm(asm.R2, 6), asm.And.Imm(asm.R2, maxDSCP), asm.JEq.Imm(asm.R2, 0, finished),
			asm.Or.Imm(asm.R2, classHash), asm.Mov.Reg(asm.R1, asm.R6), asm.FnSetHash.Call(),
		})
}

func hashToClass(header int32) asm.Instructions {
	const checksum, ipv6, store = 10, "ipv6", "store"
	return slices.Concat(
		begin,
		asm.Instructions{
			asm.LoadMem(asm.R7, asm.R6, skbHash, asm.Word), asm.Xor.Imm(asm.R7, classHash), asm.JGT.Imm(asm.R7, maxDSCP, finished),
		},
		moveHalfWord(asm.FnSkbLoadBytes, header),
		asm.Instructions{
			// Only a plain header that nobody has given a class.
			asm.LoadMem(asm.R1, asm.RFP, scratch, asm.Byte), asm.JEq.Imm(asm.R1, 0x60, ipv6), asm.JNE.Imm(asm.R1, 0x45, finished),
			asm.LoadMem(asm.R1, asm.RFP, scratch+1, asm.Byte), asm.JGT.Imm(asm.R1, 3, finished),
			asm.LoadMem(asm.R3, asm.RFP, scratch, asm.Half),
			asm.LSh.Imm(asm.R7, 2), asm.Or.Reg(asm.R1, asm.R7), asm.StoreMem(asm.RFP, scratch+1, asm.R1, asm.Byte),
			asm.LoadMem(asm.R4, asm.RFP, scratch, asm.Half),
			asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Imm(asm.R2, header+checksum), asm.Mov.Imm(asm.R5, 2),
			asm.FnL3CsumReplace.Call(), asm.JNE.Imm(asm.R0, 0, finished), asm.Ja.Label(store),

			asm.LoadMem(asm.R1, asm.RFP, scratch+1, asm.Byte).WithSymbol(ipv6), asm.JGT.Imm(asm.R1, 0x3f, finished),
			asm.LSh.Imm(asm.R7, 6), asm.Or.Imm(asm.R7, 0x6000), asm.Or.Reg(asm.R7, asm.R1),
			asm.HostTo(asm.BE, asm.R7, asm.Half), asm.StoreMem(asm.RFP, scratch, asm.R7, asm.Half),
			asm.Mov.Imm(asm.R0, 0).WithSymbol(store),
		},
		moveHalfWord(asm.FnSkbStoreBytes, header))
}

// repairClasses tries once for each pair of devices. The links work without it.
func (l *Links) repairClasses() {
	if _, needed := l.wg.(inKernel); !needed {
		return
	}
	if uplink, err := l.handle.LinkByName(l.uplink.Interface); err == nil {
		if err := l.classes.follow(int(l.splitter.tunnel.Load()), uplink.Attrs()); err != nil {
			l.log.Warn("packets to other gateways lose their DSCP, which needs Linux 6.6 with BPF", "error", err)
		}
	}
}
