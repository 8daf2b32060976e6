package fastpath

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// An ending says where a packet earns its entry, and how it is known there.
type ending int32

const (
	// leaves is by a link, with the key's addresses in its first header.
	leaves ending = iota
	// leavesWrapped has them inside the tunnel.
	leavesWrapped
	// leaves6 and leavesWrapped6 are the same with addresses of IPv6.
	leaves6
	leavesWrapped6
	// emerges is from the tunnel device, yet to be routed.
	emerges
)

// A step is a stretch of the kernel's forwarding that can be repeated.
type step struct {
	ip
	// received says that the packet has yet to be routed, and bare that it has no Ethernet header.
	received, bare bool
	// These say that it enters the tunnel, stays in it, or leaves it.
	wraps, relays, unwraps bool
	end                    ending
	// counts says that the packet is part of a client's usage here.
	counts bool
	// describe completes the key.
	describe code
}

// relay takes a packet from one backbone link to another.
func relay() step {
	return step{ip: ipv4, received: true, relays: true, describe: join(
		ipv4.destination().load(asm.R1), stateSelf.load(asm.R2), code{asm.JEq.Reg(asm.R1, asm.R2, toKernel)},
		byHosts(ipv4, ipv4.destinationPort()),
	)}
}

// outsideMesh goes on with then if an address is not the mesh's.
func outsideMesh(h ip, address field, mesh netip.Prefix, then code) (c code) {
	differs, mask, network := h.label("outside"), net.CIDRMask(mesh.Bits(), mesh.Addr().BitLen()), mesh.Addr().AsSlice()
	for at := 0; 8*at < mesh.Bits(); at += 4 {
		c = join(c, address.part(int16(at), asm.Word).load(asm.R1), code{
			asm.And.Imm32(asm.R1, int32(binary.NativeEndian.Uint32(mask[at:]))),
			asm.JNE.Imm32(asm.R1, int32(binary.NativeEndian.Uint32(network[at:])), differs),
		})
	}
	return join(c, code{asm.Ja.Label(toKernel)}, labelled(differs, then))
}

// admit takes a client's packet to its gateway. One for another client may need a copy or a clamp.
func admit(h ip, mesh netip.Prefix) step {
	return step{ip: h, received: true, wraps: true, counts: true, end: addr.Pick(h.family, leavesWrapped, leavesWrapped6), describe: join(
		outsideMesh(h, h.destination(), mesh, byHosts(h, h.destinationPort())),
		h.sourcePort().load(asm.R1), stateOwnPort.load(asm.R2), code{asm.And.Reg(asm.R1, asm.R2)}, key.part(keyOwnPort, asm.Half).store(asm.R1),
		h.ethernet().part(ethernetSource, asm.Word).copyTo(key.part(keySender, asm.Word)),
		h.ethernet().part(ethernetSource+4, asm.Half).copyTo(key.part(keySender+4, asm.Half)),
	)}
}

// deliver takes a packet from a backbone link, and out of the tunnel, to a client.
func deliver(h ip) step {
	s := toClient(h, bySender(h))
	s.unwraps = true
	return s
}

// deliverBatch takes a batch from the tunnel device to a client. Only that device can unwrap
// one: a program would leave it marked as tunnelled, and a network card would cut it wrongly.
func deliverBatch(h ip) step {
	s := toClient(h, join(packetMark.must(0), packetBatchSize.load(asm.R1), code{asm.JEq.Imm(asm.R1, 0, toKernel)}))
	s.bare = true
	return s
}

func toClient(h ip, describe code) step {
	const dnsPort = 53 // the source of such an answer depends on the socket that asked
	noAnswer := join(h.sourcePort().load(asm.R1), code{asm.JEq.Imm(asm.R1, network16(dnsPort), toKernel)})
	return step{ip: h, received: true, counts: true, end: addr.Pick(h.family, leaves, leaves6), describe: join(describe, noAnswer, byHosts(h, h.sourcePort()))}
}

// fromOutside narrows a step to all but other clients' packets.
func (s step) fromOutside(mesh netip.Prefix) step {
	s.describe = outsideMesh(s.ip, s.part(s.addressesAt, asm.Word), mesh, s.describe)
	return s
}

// unwrap takes a packet from a gateway's backbone link out of the tunnel, for the kernel to translate.
func unwrap(h ip) step {
	return step{ip: h, received: true, unwraps: true, end: emerges, describe: bySender(h)}
}

// wrap takes a packet that a gateway has routed into the tunnel to a backbone link.
func wrap(h ip) step {
	const local, remote, size = 4, 28, 44 // the helper names them as a receiver would
	return step{ip: h, bare: true, wraps: true, describe: join(
		blank(tunnelKey, size), tunnelKey.address(asm.R2), code{asm.Mov.Imm(asm.R3, size), asm.Mov.Imm(asm.R4, 0)}, try(asm.FnSkbGetTunnelKey, toKernel),
		tunnelKey.part(local, asm.Word).load(asm.R1), key.part(keyAddresses, asm.Word).storeBigEndian(asm.R1),
		tunnelKey.part(remote, asm.Word).load(asm.R1), key.part(keyAddresses+4, asm.Word).storeBigEndian(asm.R1),
	)}
}

// byHosts describes TCP and UDP by their addresses and one port. Without the
// other, a new connection to the same service needs no new entry.
func byHosts(h ip, port field) code {
	hasPorts := h.label("ports")
	return join(
		h.part(h.protocolAt, asm.Byte).load(asm.R1), code{asm.JEq.Imm(asm.R1, unix.IPPROTO_TCP, hasPorts), asm.JNE.Imm(asm.R1, unix.IPPROTO_UDP, toKernel)},
		labelled(hasPorts, key.part(keyProtocol, asm.Byte).store(asm.R1)),
		copyWords(h.part(h.addressesAt, asm.DWord), key.part(keyAddresses, asm.DWord), h.addressesSize()),
		port.copyTo(key.part(keyPort, asm.Half)),
	)
}

// bySender describes a tunnelled packet for this node by the node that sent it.
func bySender(h ip) code {
	const congested = 3
	outer := h.tunnel()
	return join(
		outer.part(ipAddresses+4, asm.Word).unlike(stateSelf, toKernel), whole(outer),
		outer.part(ipProtocol, asm.Byte).must(unix.IPPROTO_UDP), outer.part(destinationPort, asm.Half).must(network16(wire.TunnelPort)),
		outer.part(gpeID, asm.Word).must(network32(wire.TunnelID<<8)),
		// The kernel must carry this mark over to the inner header.
		outer.part(ipTOS, asm.Byte).load(asm.R1), code{asm.And.Imm(asm.R1, congested), asm.JEq.Imm(asm.R1, congested, toKernel)},
		outer.part(ipAddresses, asm.Word).copyTo(key.part(keySender, asm.Word)),
	)
}
