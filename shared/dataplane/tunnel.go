package dataplane

import (
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
	"smesh/shared/wire"
)

// This file has the rules for tunnelled packets on the backbone.

const (
	// setHeard holds the neighbours that have lately sent one. Each renews its
	// sender's timeout, so what is left of that tells when it came.
	setHeard    = "heard"
	heardMemory = 2 * time.Second
	maxHeard    = 1024
)

// Sender is a neighbour as the kernel sees it.
type Sender struct {
	Interface string
	MAC       addr.MAC
}

var (
	heard = nftables.Set{
		Name: setHeard, KeyType: nftables.MustConcatSetType(nftables.TypeIFName, nftables.TypeEtherAddr),
		Dynamic: true, HasTimeout: true, Timeout: heardMemory, Size: maxHeard,
	}
	noteSender = nft.Of(nft.UDPTo(wire.TunnelPort), nft.Renew(setHeard, nft.In, nft.EtherSrc))

	// innerStart is the version, header length and class of the packet in the tunnel, behind UDP and VXLAN.
	innerStart   = nft.Payload(expr.PayloadBaseTransportHeader, 16, 2)
	innerVersion = nft.Payload(expr.PayloadBaseTransportHeader, 16, 1).And([]byte{0xf0})
	// keepClass gives the outer header the inner one's DSCP, by which Wi-Fi queues it.
	// A tunnel that takes its destinations from routes cannot be told to.
	keepClass = nft.Of(nft.UDPTo(wire.TunnelPort), innerVersion.Is(0x40), nft.Load(innerStart), nft.Rule{
		&expr.Bitwise{SourceRegister: nft.Register, DestRegister: nft.Register, Len: 2, Mask: []byte{0, 0xff}, Xor: []byte{0x45, 0}},
		&expr.Cmp{Op: expr.CmpOpGt, Register: nft.Register, Data: []byte{0x45, 0x03}},
		setOuterStart,
	})
	setOuterStart = &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: nft.Register, Base: expr.PayloadBaseNetworkHeader,
		Len: 2, CsumType: expr.CsumTypeInet, CsumOffset: 10,
	}

	hasClass6 = nft.Of(nft.UDPTo(wire.TunnelPort), innerVersion.Is(0x60), innerStart.And([]byte{0x0f, 0xc0}).IsNot(0, 0), nft.Goto("class6"))
)

// keepClass6 copies the DSCP bit by bit: IPv6 has it four bits further left, and rules cannot shift.
func keepClass6() nft.Chain {
	chain := nft.Chain{Name: "class6"}
	for bit := byte(1 << 2); bit != 0; bit <<= 1 {
		inner := []byte{bit >> 4, bit << 4}
		chain.Rules = append(chain.Rules, nft.Of(udp, innerStart.Masked(inner, inner), nft.Load(nft.Payload(expr.PayloadBaseNetworkHeader, 0, 2)), nft.Rule{
			&expr.Bitwise{SourceRegister: nft.Register, DestRegister: nft.Register, Len: 2, Mask: []byte{0xff, ^bit}, Xor: []byte{0, bit}},
			setOuterStart,
		}))
	}
	return chain
}

// Heard returns how long ago each neighbour last sent a tunnelled packet, if that was lately.
func (p *Plane) Heard() map[Sender]time.Duration {
	elements, _ := p.kernel.Elements(ipv4, setHeard) // without the set, links are probed
	ages := make(map[Sender]time.Duration, len(elements))
	for _, e := range elements {
		if len(e.Key) >= unix.IFNAMSIZ+len(addr.MAC{}) {
			ages[Sender{unix.ByteSliceToString(e.Key), addr.MAC(e.Key[unix.IFNAMSIZ:])}] = heardMemory - e.Expires
		}
	}
	return ages
}
