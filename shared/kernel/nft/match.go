package nft

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Field is a value that a rule can test. It loads itself into a register.
type Field struct {
	size uint32
	load func(register uint32) expr.Any
	// mask, unless nil, is applied to what was loaded.
	mask []byte
	// needs is a match without which nft(8) cannot name the field, nor load its own listing.
	needs   Rule
	untyped bool
}

// Payload is a field of a packet's headers.
func Payload(base expr.PayloadBase, offset, size uint32) Field {
	return Field{size: size, load: func(r uint32) expr.Any { return &expr.Payload{DestRegister: r, Base: base, Offset: offset, Len: size} }}
}

// Meta is a field of what the kernel knows about a packet.
func Meta(key expr.MetaKey, size uint32) Field {
	return Field{size: size, load: func(r uint32) expr.Any { return &expr.Meta{Register: r, Key: key} }}
}

// Ct is a field of 4 bytes of what conntrack knows about a packet.
func Ct(key expr.CtKey) Field {
	return Field{size: 4, load: func(r uint32) expr.Any { return &expr.Ct{Register: r, Key: key} }}
}

// The fields in common use.
var (
	In       = Meta(expr.MetaKeyIIFNAME, unix.IFNAMSIZ)
	Out      = Meta(expr.MetaKeyOIFNAME, unix.IFNAMSIZ)
	Protocol = Meta(expr.MetaKeyL4PROTO, 1)
	Mark     = Meta(expr.MetaKeyMARK, 4)
	EtherSrc = onEthernet(Payload(expr.PayloadBaseLLHeader, 6, 6))
	Src      = Payload(expr.PayloadBaseNetworkHeader, 12, 4)
	Dst      = Payload(expr.PayloadBaseNetworkHeader, 16, 4)
	SrcPort  = Payload(expr.PayloadBaseTransportHeader, 0, 2)
	DstPort  = Payload(expr.PayloadBaseTransportHeader, 2, 2)
	ICMPType = Payload(expr.PayloadBaseTransportHeader, 0, 1)
	TCPFlags = Payload(expr.PayloadBaseTransportHeader, 13, 1)

	protocol4 = Payload(expr.PayloadBaseNetworkHeader, 9, 1)
)

func onEthernet(f Field) Field {
	f.needs = Meta(expr.MetaKeyIIFTYPE, 2).Is(binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)...)
	return f
}

// Register is where fields and their concatenations are loaded.
const Register = 1

// Untyped is for a header's field whose type nft(8) would refuse when it loads its own
// listing, such as an ID in a set's key. The field is listed as `meta mark`, and has that
// type. It must follow another, and lie 4 bytes or more into its header.
func (f Field) Untyped() Field {
	f.untyped = true
	return f
}

// Load puts the fields one after another into the registers, each padded to 4 bytes.
func Load(fields ...Field) Rule {
	var first, loads Rule
	word := uint32(0)
	for _, f := range fields {
		if first = append(first, f.needs...); f.untyped {
			// nft does not see that a load which begins a word earlier overwrites the mark.
			wide := f.load(registerAt(word - 1)).(*expr.Payload)
			wide.Offset, wide.Len = wide.Offset-4, wide.Len+4
			first = append(first, Mark.load(registerAt(word)), wide)
		} else {
			loads = append(loads, f.load(registerAt(word)))
		}
		if f.mask != nil {
			loads = append(loads, &expr.Bitwise{SourceRegister: registerAt(word), DestRegister: registerAt(word), Len: f.size, Mask: f.mask, Xor: make([]byte, f.size)})
		}
		word += (f.size + 3) / 4
	}
	return Of(first, loads)
}

func registerAt(word uint32) uint32 {
	if word == 0 {
		return Register
	}
	return unix.NFT_REG32_00 + word
}

// Key joins values into the key of a set whose fields Load concatenates.
func Key(values ...[]byte) []byte {
	var key []byte
	for _, v := range values {
		key = append(append(key, v...), make([]byte, -len(v)&3)...)
	}
	return key
}

// Name is an interface's name as a value.
func Name(name string) []byte {
	b := make([]byte, unix.IFNAMSIZ)
	copy(b, name)
	return b
}

// Port is a port as a value.
func Port(port uint16) []byte { return binary.BigEndian.AppendUint16(nil, port) }

// Native is a mark or conntrack's bits as a value, which is in the machine's byte order.
func Native(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

func (f Field) compare(op expr.CmpOp, value []byte) Rule {
	return append(Load(f), &expr.Cmp{Op: op, Register: Register, Data: value})
}

// Is matches a value.
func (f Field) Is(value ...byte) Rule { return f.compare(expr.CmpOpEq, value) }

// IsNot matches all but a value.
func (f Field) IsNot(value ...byte) Rule { return f.compare(expr.CmpOpNeq, value) }

// Between matches a field of one byte against a range.
func (f Field) Between(low, high byte) Rule {
	return append(f.compare(expr.CmpOpGte, []byte{low}), &expr.Cmp{Op: expr.CmpOpLte, Register: Register, Data: []byte{high}})
}

// Masked matches the bits of mask against a value.
func (f Field) Masked(mask, value []byte) Rule { return f.And(mask).Is(value...) }

// Named matches an interface.
func (f Field) Named(name string) Rule { return f.Is(Name(name)...) }

// NotNamed matches all but an interface.
func (f Field) NotNamed(name string) Rule { return f.IsNot(Name(name)...) }

// Within matches the addresses of a prefix.
func (f Field) Within(p netip.Prefix) Rule {
	return f.Masked(net.CIDRMask(p.Bits(), p.Addr().BitLen()), p.Masked().Addr().AsSlice())
}

// Outside matches all other addresses.
func (f Field) Outside(p netip.Prefix) Rule {
	return f.And(net.CIDRMask(p.Bits(), p.Addr().BitLen())).IsNot(p.Masked().Addr().AsSlice()...)
}

// Member matches when the fields, concatenated, are in a set.
func Member(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Lookup{SourceRegister: Register, SetName: set})
}

// NotMember is the opposite of Member.
func NotMember(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Lookup{SourceRegister: Register, SetName: set, Invert: true})
}

// Mapped matches like Member, and leaves the map's value in Register.
func Mapped(set string, fields ...Field) Rule {
	return append(Load(fields...), &expr.Lookup{SourceRegister: Register, SetName: set, DestRegister: Register, IsDestRegSet: true})
}

// UDPTo matches UDP to a port.
func UDPTo(port uint16) Rule { return Of(Protocol.Is(unix.IPPROTO_UDP), DstPort.Is(Port(port)...)) }

// SYN matches the TCP segments that carry an MSS.
func SYN() Rule {
	const syn = 0x02
	return Of(Protocol.Is(unix.IPPROTO_TCP), TCPFlags.Masked([]byte{syn}, []byte{syn}))
}

// Opens matches a SYN without ACK, FIN or RST.
func Opens() Rule {
	return Of(Protocol.Is(unix.IPPROTO_TCP), TCPFlags.Masked([]byte{0x17}, []byte{0x02}))
}

// Limit matches at most so many packets a second.
func Limit(rate uint64, burst uint32) Rule {
	return Rule{&expr.Limit{Type: expr.LimitTypePkts, Rate: rate, Unit: expr.LimitTimeSecond, Burst: burst}}
}
