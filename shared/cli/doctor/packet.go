package doctor

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

const echoRequest = 128

// packet is a sample of what an opening is for. An invalid address is unknown.
type packet struct {
	opening
	family   nftables.TableFamily
	need     need
	src, dst netip.Addr
}

func (o opening) samples(plan addr.Plan) (samples []packet) {
	if o.protocol == anyProtocol {
		o.protocol, o.port = tcp, 443
	}
	behind := func(d device) (unknown netip.Addr) {
		switch d.side {
		case backboneSide:
			return plan.Node(1, 0)
		case clientSide:
			return plan.Client(addr.MAC{}, 0)
		}
		return unknown
	}
	v4 := packet{o, nftables.TableFamilyIPv4, o.ipv4, behind(o.in), behind(o.out)}
	v6 := packet{opening: o, family: nftables.TableFamilyIPv6, need: o.ipv6}
	if o.to.IsSingleIP() {
		v4.dst, v6.dst = o.to.Addr(), o.to.Addr()
	}
	for _, p := range []packet{v4, v6} {
		if p.need != unused {
			samples = append(samples, p)
		}
	}
	return samples
}

func (p packet) protocolNumber() []byte {
	return []byte{map[protocol]byte{tcp: unix.IPPROTO_TCP, udp: unix.IPPROTO_UDP, icmpv6: unix.IPPROTO_ICMPV6}[p.protocol]}
}

// routeType is the kind of route that the packet's destination has.
func (p packet) routeType() uint32 {
	if p.forwarded() {
		return unix.RTN_UNICAST
	}
	return unix.RTN_LOCAL
}

func word(value uint32) []byte { return binary.NativeEndian.AppendUint32(nil, value) }

// load returns the field of the packet that step puts in a register, or nil.
func (p packet) load(step expr.Any) []byte {
	switch step := step.(type) {
	case *expr.Meta:
		return p.meta(step.Key)
	case *expr.Ct:
		return p.conntrack(step.Key)
	case *expr.Fib:
		if step.ResultADDRTYPE && step.FlagDADDR {
			return word(p.routeType())
		}
	case *expr.Payload:
		if field := p.header(step.Base, step.Offset); len(field) >= int(step.Len) {
			return field[:step.Len]
		}
	}
	return nil
}

// header returns the field that starts at an offset.
func (p packet) header(base expr.PayloadBase, offset uint32) []byte {
	const destinationPort = 2
	switch {
	case base == expr.PayloadBaseTransportHeader && p.protocol == icmpv6 && offset == 0:
		return []byte{echoRequest}
	case base == expr.PayloadBaseTransportHeader && p.port != 0 && offset == destinationPort:
		return binary.BigEndian.AppendUint16(nil, p.port)
	case base == expr.PayloadBaseNetworkHeader && p.family == nftables.TableFamilyIPv4:
		return map[uint32][]byte{9: p.protocolNumber(), 12: p.src.AsSlice(), 16: p.dst.AsSlice()}[offset]
	case base == expr.PayloadBaseNetworkHeader:
		return map[uint32][]byte{6: p.protocolNumber(), 8: p.src.AsSlice(), 24: p.dst.AsSlice()}[offset]
	}
	return nil
}

func (p packet) conntrack(key expr.CtKey) []byte {
	const statusDNAT = 1 << 5
	switch {
	case key == expr.CtKeySTATE:
		return word([]uint32{untracked: expr.CtStateBitUNTRACKED, first: expr.CtStateBitNEW, redirected: expr.CtStateBitNEW, reply: expr.CtStateBitESTABLISHED}[p.tracking])
	case key == expr.CtKeySTATUS && p.tracking == redirected:
		return word(statusDNAT)
	}
	return nil
}

func (p packet) meta(key expr.MetaKey) []byte {
	device := p.in.name
	if key == expr.MetaKeyOIFNAME || key == expr.MetaKeyOIF {
		device = p.out.name
	}
	switch key {
	case expr.MetaKeyIIFNAME, expr.MetaKeyOIFNAME:
		name := make([]byte, unix.IFNAMSIZ)
		copy(name, device)
		return name
	case expr.MetaKeyIIF, expr.MetaKeyOIF:
		if link, err := net.InterfaceByName(device); err == nil {
			return word(uint32(link.Index))
		}
		return word(math.MaxInt32) // the daemon has yet to make it, so no rule has its index
	case expr.MetaKeyL4PROTO:
		return p.protocolNumber()
	case expr.MetaKeyNFPROTO:
		return []byte{byte(p.family)}
	}
	return nil
}
