package fastpath

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/cilium/ebpf/asm"
)

// Lifetime is how long an entry lasts. It bounds the delay of any change that the
// daemon did not make, and keeps its upcalls coming. Only packets without an entry
// prove a link, so it is well under the pause at which a link is probed.
const Lifetime = 15 * time.Millisecond

// Each processor has its own entries, so none needs a lock. A key has one place
// among them, and two keys that share a place only send each other the long way.
const (
	indexBits  = 10
	entryCount = 1 << indexBits
)

// A key says which packets the kernel treats alike.
const (
	keyAddresses = 0  // source and destination
	keySender    = 8  // a client's MAC, or the address of the tunnel's far end
	keyPort      = 14 // the remote host's, or the tunnel's
	keyDevice    = 16
	keyProtocol  = 20
	keyTOS       = 21
	keyOwnPort   = 22 // the client's
	keySize      = 24
)

// The fields of an entry.
var (
	entryKey     = field{entry, 0, asm.DWord}
	entryExpiry  = field{entry, 24, asm.DWord}
	entryEpoch   = field{entry, 32, asm.Word}
	entryDevice  = field{entry, 36, asm.Word}
	entryLongest = field{entry, 40, asm.Half} // a frame this long has left whole, so no MTU need be known
	entryTicket  = field{entry, 42, asm.Half}
	entryEnding  = field{entry, 44, asm.Word}
	entryHeaders = field{entry, 48, asm.DWord}
)

const entrySize = 48 + headersSize

// tables are the maps that the programs share.
type tables struct {
	entries object
	// state holds one element, with the fields below.
	state object
	// repeated counts packets, for each processor.
	repeated object
}

// The state is what the daemon tells the programs.
var (
	stateEpoch = field{asm.R3, 0, asm.Word} // raised to flush every entry
	stateSelf  = field{asm.R3, 4, asm.Word}
)

const stateSize = 8

func encodeState(epoch uint32, self netip.Addr) []byte {
	address := self.As4()
	return append(binary.NativeEndian.AppendUint32(nil, epoch), address[:]...)
}

// findState makes the fields of the state valid until the next call.
func (t tables) findState() code { return code{asm.LoadMapValue(stateEpoch.base, t.state.fd(), 0)} }

// lookUp points R0 at the element whose index is in R1.
func lookUp(m object) code {
	return join(scratch.store(asm.R1), scratch.address(asm.R2),
		code{asm.LoadMapPtr(asm.R1, m.fd()), asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, toKernel)})
}

const toAsk = "ask"

// findEntry goes on only if the key has an entry that covers this packet.
func (t tables) findEntry() code {
	const goldenRatio = -0x61c8864680b583eb // of 2⁶⁴: Fibonacci hashing
	hash, compare := code{asm.Mov.Imm(index, 0), asm.LoadImm(asm.R2, goldenRatio, asm.DWord)}, code{}
	for at := int16(0); at < keySize; at += 8 {
		hash = join(hash, key.part(at, asm.DWord).load(asm.R1), code{asm.Xor.Reg(index, asm.R1), asm.Mul.Reg(index, asm.R2)})
		compare = join(compare, key.part(at, asm.DWord).unlike(entryKey.part(at, asm.DWord), toAsk))
	}
	return join(
		hash, code{asm.RSh.Imm(index, 64-indexBits), asm.Mov.Reg(asm.R1, index)},
		lookUp(t.entries), code{asm.Mov.Reg(entry, asm.R0)},
		compare,
		t.findState(), stateEpoch.unlike(entryEpoch, toAsk),
		// The kernel already spreads its cost over the packets of a batch.
		packetBatchSize.load(asm.R1), code{asm.JNE.Imm(asm.R1, 0, toAsk)},
		entryLongest.load(asm.R1), code{asm.JGT.Reg(frame, asm.R1, toAsk)},
		code{asm.FnKtimeGetCoarseNs.Call()}, entryExpiry.load(asm.R1), code{asm.JGE.Reg(asm.R0, asm.R1, toAsk)},
	)
}

// ask sends the packet the long way with a ticket, which names the place of
// its entry. The epoch is taken now, before the kernel looks at any route.
func (t tables) ask(e ending) code {
	return labelled(toAsk, join(
		copyWords(key, entryKey, keySize), entryExpiry.clear(),
		t.findState(), stateEpoch.copyTo(entryEpoch),
		code{asm.Mov.Imm(asm.R1, int32(e))}, entryEnding.store(asm.R1),
		// The high bits count, so that only the last packet to ask can earn the
		// entry. Those that wait in a queue on the long way are thus never overtaken.
		entryTicket.load(asm.R1), code{asm.Add.Imm(asm.R1, entryCount), asm.Or.Imm(asm.R1, 1<<15), asm.Or.Reg(asm.R1, index)},
		entryTicket.store(asm.R1), packetTicket.store(asm.R1),
	))
}

// takeTicket goes on only if the packet was the last to ask for an entry, and finds that entry.
func (t tables) takeTicket() code {
	return join(
		code{asm.Mov.Reg(packet, asm.R1)},
		packetTicket.load(index), code{asm.JEq.Imm(index, 0, toKernel)}, packetTicket.clear(),
		code{asm.Mov.Reg(asm.R1, index), asm.And.Imm(asm.R1, entryCount-1)}, lookUp(t.entries), code{asm.Mov.Reg(entry, asm.R0)},
		entryTicket.load(asm.R1), code{asm.JNE.Reg(asm.R1, index, toKernel)},
	)
}

// grant ends a program that has filled in the rest of the entry.
func grant() code {
	return join(
		packetDevice.copyTo(entryDevice),
		code{asm.FnKtimeGetCoarseNs.Call(), asm.Add.Imm(asm.R0, int32(Lifetime))}, entryExpiry.store(asm.R0),
		end(toKernel, verdictNext),
	)
}

// learnLeaving is the program that grants an entry to a packet that leaves with
// a ticket, if it has been neither translated nor cut into fragments.
func (t tables) learnLeaving() code {
	const wrapped, compare = "wrapped", "compare"
	return join(
		t.takeTicket(), plainIPv4, packetBatchSize.must(0),

		blank(headers, headersSize), blank(key, 8),
		entryEnding.load(asm.R1), code{asm.JEq.Imm(asm.R1, int32(leavesWrapped), wrapped), asm.JNE.Imm(asm.R1, int32(leaves), toKernel)},
		read(ethernetSize+ipAddresses, key, 8), code{asm.Ja.Label(compare)},
		labelled(wrapped, read(ethernetSize+tunnelSize+ipAddresses, key, 8)),
		labelled(compare, key.unlike(entryKey, toKernel)),
		read(0, outEthernet, ethernetSize+tunnelSize), whole(outIP),

		copyWords(headers, entryHeaders, headersSize), packetLength.copyTo(entryLongest), grant(),
	)
}

// learnEmerging is the same for a packet that comes out of the tunnel, which has no limit of length.
// One that was marked on the long way earns nothing, since the short way would not mark the next.
func (t tables) learnEmerging() code {
	return join(t.takeTicket(), entryEnding.must(int32(emerges)), packetMark.must(0), code{asm.Mov.Imm(asm.R1, 0xffff)}, entryLongest.store(asm.R1), grant())
}
