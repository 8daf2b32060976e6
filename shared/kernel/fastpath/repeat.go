package fastpath

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// Sizes of headers, and places in them. IP is IPv4, which the tunnel runs over.
const (
	ethernetSize = 14
	ipSize       = 20
	tunnelSize   = wire.TunnelOverhead
	// headersSize holds what is put before a packet, behind padding that aligns it.
	headersSize = 6 + ethernetSize + tunnelSize

	ethernetSource = 6

	ipTOS       = 1
	ipLength    = 2
	ipID        = 4
	ipFragment  = 6
	ipTTL       = 8
	ipProtocol  = 9
	ipChecksum  = 10
	ipAddresses = 12

	sourcePort      = ipSize
	destinationPort = ipSize + 2
	udpLength       = ipSize + 4
	udpChecksum     = ipSize + 6
	gpeFlags        = ipSize + 8
	gpeID           = ipSize + 12
)

// The stack, besides the headers that have come in.
var (
	scratch      = field{stack, -8, asm.Word}
	onWire       = field{stack, -4, asm.Word} // see measure
	key          = field{stack, -96 - maxKeySize, asm.DWord}
	headers      = key.part(-headersSize, asm.DWord)
	outEthernet  = headers.part(6, asm.Byte)
	outIP        = outEthernet.part(ethernetSize, asm.Byte)
	tunnelKey    = headers.part(-48, asm.Byte) // struct bpf_tunnel_key
	batchHeaders = tunnelKey.part(-batchHeadersSize, asm.Byte)
)

// whole leaves out fragments, and headers with options.
func whole(header field) code { return ipv4.at(header).plain(toKernel) }

// repeat is the program that does a step for a packet with an entry, and asks for one
// otherwise. It takes the step as it is for each family.
func (t tables) repeat(steps ...step) code {
	first := steps[0]
	// A step that ends the tunnel comes second on a packet's way, and must leave the first one's ticket alone.
	c := join(code{asm.Mov.Reg(packet, asm.R1)}, when(first.wraps || first.relays, packetTicket.clear()), packetHasVLAN.must(0))
	for i, s := range steps {
		other := toKernel
		if i+1 < len(steps) {
			other = steps[i+1].label("step")
		}
		c = join(c, labelled(s.label("step"), s.read(other)), t.findState(), s.makeKey(), s.measure(), t.findEntry(s.ip), s.rewrite(), when(s.counts, t.tally(s)), t.send(s), t.ask(s), leave(verdictNext))
	}
	return join(c, end(toKernel, verdictNext), when(first.end != emerges, end(toDrop, verdictDrop)))
}

func (t tables) send(s step) code {
	side := int32(0)
	if s.end == emerges {
		side = unix.BPF_F_INGRESS
	}
	return join(
		packetTicket.clear(), // an earlier step's entry is not earned the short way
		code{asm.Mov.Imm(asm.R1, 0)}, lookUp(t.repeated), code{
			asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord), asm.Add.Imm(asm.R1, 1), asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
		},
		entryDevice.load(asm.R1), code{asm.Mov.Imm(asm.R2, side), asm.FnRedirect.Call(), asm.Return()},
	)
}

// read jumps to other for a packet of another family.
func (s step) read(other string) code {
	withPorts := int32(s.size + 4)
	return join(
		when(!s.unwraps, packetProtocol.is(network16(s.etherType), other)),
		when(s.unwraps, packetProtocol.must(network16(unix.ETH_P_IP))),
		packetLength.load(frame), blank(s.tunnel(), tunnelSize+int16(withPorts)),
		when(s.received, packetType.must(unix.PACKET_HOST)),
		when(!s.bare && !s.unwraps, read(0, s.ethernet(), ethernetSize+withPorts)),
		when(s.unwraps, read(ethernetSize, s.tunnel(), tunnelSize+withPorts), code{asm.Sub.Imm(frame, tunnelSize)},
			s.tunnel().part(gpeFlags, asm.Word).is(network32(s.gpe), other)),
		when(s.bare, read(0, s.field, withPorts), code{asm.Add.Imm(frame, ethernetSize)}),
		when(s.wraps, code{asm.Add.Imm(frame, tunnelSize)}),
		when(s.received, s.forwardable()),
	)
}

func (s step) makeKey() code {
	protocol := key.part(keyProtocol, asm.Byte)
	return join(
		blank(key, s.keySize()), s.describe,
		packetDevice.copyTo(key.part(keyDevice, asm.Word)),
		// The tunnel's header gets the same class and ECN bits.
		when(s.wraps, s.class(), key.part(keyTOS, asm.Byte).store(asm.R1)),
		when(s.ip == ipv6, protocol.load(asm.R1), code{asm.Or.Imm(asm.R1, keyIsIPv6)}, protocol.store(asm.R1)),
	)
}

// rewrite gives the packet the headers of the one that earned the entry.
func (s step) rewrite() code {
	c := when(s.unwraps, code{
		asm.Mov.Imm(asm.R2, -tunnelSize), asm.Mov.Imm(asm.R3, unix.BPF_ADJ_ROOM_MAC),
		asm.Mov.Imm(asm.R4, addr.Pick[int32](s.family, 0, unix.BPF_F_ADJ_ROOM_DECAP_L3_IPV6)),
	}, try(asm.FnSkbAdjustRoom, toKernel))
	if s.end == emerges {
		return c
	}
	size, failed := int32(ethernetSize), toKernel
	c = join(c, copyWords(entryHeaders, headers, headersSize))
	if s.wraps {
		c = join(c, tunnelHeader(), code{
			asm.Mov.Imm(asm.R2, tunnelSize), asm.Mov.Imm(asm.R3, unix.BPF_ADJ_ROOM_MAC),
			asm.Mov.Imm(asm.R4, unix.BPF_F_ADJ_ROOM_ENCAP_L3_IPV4|unix.BPF_F_ADJ_ROOM_ENCAP_L4_UDP|unix.BPF_F_ADJ_ROOM_FIXED_GSO),
		}, try(asm.FnSkbAdjustRoom, failed))
		size, failed = size+tunnelSize, toDrop
	}
	return join(c,
		when(s.bare, code{asm.Mov.Imm(asm.R2, ethernetSize), asm.Mov.Imm(asm.R3, 0)}, try(asm.FnSkbChangeHead, failed)),
		when(s.received, s.countHop(outEthernet.part(int16(size), asm.Byte)), write(0, outEthernet, size+hopSize)),
		when(!s.received, write(0, outEthernet, size)),
	)
}

// tunnelHeader sets those fields of the outer headers that differ between packets.
func tunnelHeader() code {
	half := func(offset int16) field { return outIP.part(offset, asm.Half) }
	sum := code{asm.Mov.Imm(asm.R1, 0)}
	for at := int16(0); at < ipSize; at += 2 {
		sum = join(sum, when(at != ipChecksum, half(at).load(asm.R2), code{asm.Add.Reg(asm.R1, asm.R2)}))
	}
	return join(
		// The port that the tunnel device gives this flow, so that both ways lead to the same queues.
		code{
			asm.Mov.Reg(asm.R1, packet), asm.FnGetHashRecalc.Call(),
			asm.Mov.Reg32(asm.R1, asm.R0), asm.LSh.Imm32(asm.R1, 16), asm.Xor.Reg32(asm.R1, asm.R0),
			asm.Mul.Imm(asm.R1, wire.TunnelSourceHigh-wire.TunnelSourceLow), asm.RSh.Imm(asm.R1, 32), asm.Add.Imm(asm.R1, wire.TunnelSourceLow),
		}, half(sourcePort).storeBigEndian(asm.R1),
		code{asm.Mov.Reg(asm.R1, frame), asm.Sub.Imm(asm.R1, ethernetSize+ipSize)}, half(udpLength).storeBigEndian(asm.R1),
		half(udpChecksum).clear(),
		code{asm.Mov.Reg(asm.R1, frame), asm.Sub.Imm(asm.R1, ethernetSize)}, half(ipLength).storeBigEndian(asm.R1),
		code{asm.FnGetPrandomU32.Call()}, half(ipID).store(asm.R0), // a later link may fragment it
		sum, fold, fold, code{asm.Xor.Imm(asm.R1, 0xffff)}, half(ipChecksum).store(asm.R1),
	)
}
