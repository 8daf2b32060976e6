package fastpath

import (
	"encoding/binary"
	"fmt"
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
	keySender    = 0 // a client's MAC, or the address of the tunnel's far end
	keyPort      = 6 // the remote host's, or the tunnel's
	keyDevice    = 8
	keyProtocol  = 12
	keyTOS       = 13
	keyOwnPort   = 14 // the client's
	keyAddresses = 16 // source and destination, with which the key ends
	maxKeySize   = keyAddresses + 32

	// keyIsIPv6 is set in the protocol, so that no key of one family is the start of the other's.
	keyIsIPv6 = 0x80
)

// The fields of an entry.
var (
	entryExpiry  = field{entry, 0, asm.DWord}
	entryEpoch   = field{entry, 8, asm.Word}
	entryDevice  = field{entry, 12, asm.Word}
	entryLongest = field{entry, 16, asm.Half} // a frame this long has left whole, so no MTU need be known
	entryTicket  = field{entry, 18, asm.Half}
	entryEnding  = field{entry, 20, asm.Word}
	entryKey     = field{entry, 24, asm.DWord}
	entryHeaders = entryKey.part(maxKeySize, asm.DWord)
)

const entrySize = 24 + maxKeySize + headersSize

// tables are the maps that the programs share.
type tables struct {
	entries object
	// state holds one element, with the fields below.
	state object
	// repeated counts packets, for each processor.
	repeated object
	// usage counts their bytes by client.
	usage object
}

// The state is what the daemon tells the programs.
var (
	stateEpoch = field{asm.R3, 0, asm.Word} // raised to flush every entry
	stateSelf  = field{asm.R3, 4, asm.Word}
	// stateOwnPort is a mask for the client's port in a key.
	stateOwnPort = field{asm.R3, 8, asm.Half}
)

const stateSize = 10

func encodeState(epoch uint32, self netip.Addr, byFlow bool) []byte {
	address, mask := self.As4(), byte(0)
	if byFlow {
		mask = 0xff
	}
	return append(append(binary.NativeEndian.AppendUint32(nil, epoch), address[:]...), mask, mask)
}

// findState makes the fields of the state valid until the next call.
func (t tables) findState() code { return code{asm.LoadMapValue(stateEpoch.base, t.state.fd(), 0)} }

// lookUp points R0 at the element whose index is in R1.
func lookUp(m object) code {
	return join(scratch.store(asm.R1), scratch.address(asm.R2),
		code{asm.LoadMapPtr(asm.R1, m.fd()), asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, toKernel)})
}

// findEntry goes on only if the key has an entry that covers this packet.
func (t tables) findEntry(h ip) code {
	const goldenRatio = -0x61c8864680b583eb // of 2⁶⁴: Fibonacci hashing
	hash, toAsk := code{asm.Mov.Imm(index, 0), asm.LoadImm(asm.R2, goldenRatio, asm.DWord)}, h.label("ask")
	for at := int16(0); at < h.keySize(); at += 8 {
		hash = join(hash, key.part(at, asm.DWord).load(asm.R1), code{asm.Xor.Reg(index, asm.R1), asm.Mul.Reg(index, asm.R2)})
	}
	return join(
		hash, code{asm.RSh.Imm(index, 64-indexBits), asm.Mov.Reg(asm.R1, index)},
		lookUp(t.entries), code{asm.Mov.Reg(entry, asm.R0)},
		unlikeWords(key, entryKey, h.keySize(), toAsk),
		t.findState(), stateEpoch.unlike(entryEpoch, toAsk),
		onWire.load(asm.R2), entryLongest.load(asm.R1), code{asm.JGT.Reg(asm.R2, asm.R1, toAsk), asm.JEq.Imm(asm.R2, 0, toAsk)},
		code{asm.FnKtimeGetCoarseNs.Call()}, entryExpiry.load(asm.R1), code{asm.JGE.Reg(asm.R0, asm.R1, toAsk)},
	)
}

// ask sends the packet the long way with a ticket, which names the place of
// its entry. The epoch is taken now, before the kernel looks at any route.
func (t tables) ask(s step) code {
	return labelled(s.label("ask"), join(
		copyWords(key, entryKey, s.keySize()), entryExpiry.clear(), onWire.copyTo(entryLongest),
		t.findState(), stateEpoch.copyTo(entryEpoch),
		code{asm.Mov.Imm(asm.R1, int32(s.end))}, entryEnding.store(asm.R1),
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
// a ticket, if it has been neither translated nor cut into fragments. A batch
// leaves whole only if its segments fit, and their length was noted when it asked.
func (t tables) learnLeaving() code {
	const learn, measured = "learn", "measured"
	c := join(t.takeTicket(), packetHasVLAN.must(0), blank(headers, headersSize), blank(key, maxKeySize))
	for i, way := range []struct {
		ending ending
		// outer is the packet's first header, and inner the one with the key's addresses, at an offset.
		outer, inner ip
		offset       int32
	}{{leaves, ipv4, ipv4, 0}, {leavesWrapped, ipv4, ipv4, tunnelSize}, {leaves6, ipv6, ipv6, 0}, {leavesWrapped6, ipv4, ipv6, tunnelSize}} {
		size, next := way.inner.addressesSize(), fmt.Sprint("way", i)
		c = join(c,
			entryEnding.is(int32(way.ending), next), packetProtocol.must(network16(way.outer.etherType)),
			read(ethernetSize+way.offset+int32(way.inner.addressesAt), key, int32(size)),
			unlikeWords(key, entryKey.part(keyAddresses, asm.DWord), size, toKernel),
			read(0, outEthernet, ethernetSize+tunnelSize), when(way.outer == ipv4, whole(outIP)),
			code{asm.Ja.Label(learn), asm.Mov.Imm(asm.R0, verdictNext).WithSymbol(next)},
		)
	}
	return join(c, code{asm.Return()},
		labelled(learn, copyWords(headers, entryHeaders, headersSize)),
		packetBatchSize.is(0, measured), packetLength.copyTo(entryLongest), labelled(measured, grant()),
	)
}

// learnEmerging is the same for a packet that comes out of the tunnel, which has no limit of length.
// One that was marked on the long way earns nothing, since the short way would not mark the next.
func (t tables) learnEmerging() code {
	return join(t.takeTicket(), entryEnding.must(int32(emerges)), packetMark.must(0), code{asm.Mov.Imm(asm.R1, 0xffff)}, entryLongest.store(asm.R1), grant())
}
