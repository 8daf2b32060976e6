package fastpath

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// ip is the header of the packet that a step is about, as the step has read it onto the stack.
// Each lies so that its addresses are aligned to eight bytes.
type ip struct {
	family addr.Family
	field
	// size is where the ports begin.
	size, protocolAt, hopsAt, addressesAt int16
	etherType                             uint16
	// gpe is the first word of the tunnel's header before it.
	gpe uint32
}

var (
	ipv4 = ip{addr.IPv4, field{stack, -36, asm.Byte}, ipSize, ipProtocol, ipTTL, ipAddresses, unix.ETH_P_IP, 0x0c000001}
	ipv6 = ip{addr.IPv6, field{stack, -56, asm.Byte}, 40, 6, 7, 8, unix.ETH_P_IPV6, 0x0c000002}
)

func (h ip) ethernet() field { return h.part(-ethernetSize, asm.Byte) }

// tunnel is in place of ethernet.
func (h ip) tunnel() field { return h.part(-tunnelSize, asm.Byte) }

func (h ip) addressesSize() int16   { return int16(2 * h.family.Size()) }
func (h ip) destination() field     { return h.part(h.addressesAt+int16(h.family.Size()), asm.Word) }
func (h ip) sourcePort() field      { return h.part(h.size, asm.Half) }
func (h ip) destinationPort() field { return h.part(h.size+2, asm.Half) }
func (h ip) keySize() int16         { return keyAddresses + h.addressesSize() }

// plain jumps for another version, for fragments and for options. IPv6 has those
// in further headers, which are neither TCP nor UDP.
func (h ip) plain(otherwise string) code {
	return addr.Pick(h.family,
		join(h.is(0x45, otherwise), h.part(ipFragment, asm.Half).load(asm.R1), code{asm.JSet.Imm(asm.R1, network16(0x3fff), otherwise)}),
		join(h.load(asm.R1), code{asm.RSh.Imm(asm.R1, 4), asm.JNE.Imm(asm.R1, 6, otherwise)}))
}

// at is the same kind of header in another place.
func (h ip) at(header field) ip {
	h.field = header
	return h
}

// forwardable leaves out what the kernel would not simply pass on.
func (h ip) forwardable() code {
	return join(h.plain(toKernel), h.part(h.hopsAt, asm.Byte).load(asm.R1), code{asm.JLE.Imm(asm.R1, 1, toKernel)})
}

// class puts the DSCP and the ECN bits in R1.
func (h ip) class() code {
	return addr.Pick(h.family, h.part(ipTOS, asm.Byte).load(asm.R1),
		join(h.part(0, asm.Half).load(asm.R1), code{asm.HostTo(asm.BE, asm.R1, asm.Half), asm.RSh.Imm(asm.R1, 4)}))
}

// hopSize is the start of a header, in which a hop changes something.
const hopSize = 12

// countHop copies the start of the header with a lower time to live, and any checksum mended.
func (h ip) countHop(to field) (c code) {
	for at := int16(0); at < hopSize; at += 4 {
		c = join(c, h.part(at, asm.Word).copyTo(to.part(at, asm.Word)))
	}
	hops, checksum := to.part(h.hopsAt, asm.Byte), to.part(ipChecksum, asm.Half)
	return join(c,
		hops.load(asm.R1), code{asm.Sub.Imm(asm.R1, 1)}, hops.store(asm.R1),
		when(h == ipv4, checksum.load(asm.R1), code{asm.Add.Imm(asm.R1, network16(0x0100))}, fold, checksum.store(asm.R1)),
	)
}

// label returns a name of its own for each family's half of a program.
func (h ip) label(name string) string { return name + h.family.String() }
