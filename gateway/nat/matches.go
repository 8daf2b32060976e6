package nat

import (
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// This file has the matches and statements that only a gateway needs.

// Bits of a connection's status.
const (
	statusConfirmed = 1 << 3
	statusSNAT      = 1 << 4
	statusDNAT      = 1 << 5
)

// The directions of a connection.
const originalDirection, replyDirection = 0, 1

var (
	echoID = nft.Payload(expr.PayloadBaseTransportHeader, 4, 2)

	tcp = nft.Protocol.Is(byte(owner.TCP))
	udp = nft.Protocol.Is(byte(owner.UDP))

	// listening matches a packet that one of this machine's sockets would take.
	listening = nft.Rule{
		&expr.Socket{Key: expr.SocketKeyTransparent, Register: nft.Register},
		&expr.Cmp{Op: expr.CmpOpLte, Register: nft.Register, Data: []byte{1}},
	}
)

// labelWith stores the client's address in the connection's mark.
func labelWith(client nft.Field) nft.Rule {
	const second = unix.NFT_REG32_01
	return nft.Of(nft.Load(nft.Mark, client.Untyped()), nft.Rule{
		&expr.Byteorder{SourceRegister: second, DestRegister: second, Op: expr.ByteorderNtoh, Len: 4, Size: 4},
		&expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: second},
	})
}

func constant(register uint32, value []byte) nft.Rule {
	return nft.Rule{&expr.Immediate{Register: register, Data: value}}
}

func anyBit(key expr.CtKey, bits uint32) nft.Rule {
	return nft.Rule{
		&expr.Ct{Key: key, Register: nft.Register},
		&expr.Bitwise{SourceRegister: nft.Register, DestRegister: nft.Register, Len: 4, Mask: nft.Native(bits), Xor: nft.Native(0)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: nft.Register, Data: nft.Native(0)},
	}
}

func state(bits uint32) nft.Rule  { return anyBit(expr.CtKeySTATE, bits) }
func status(bits uint32) nft.Rule { return anyBit(expr.CtKeySTATUS, bits) }

func noStatus(bits uint32) nft.Rule {
	return nft.Ct(expr.CtKeySTATUS).Masked(nft.Native(bits), nft.Native(0))
}

func direction(d byte) nft.Rule { return nft.Ct(expr.CtKeyDIRECTION).Is(d) }

func compare(f nft.Field, op expr.CmpOp, value uint16) nft.Rule {
	return nft.Of(nft.Load(f), nft.Rule{&expr.Cmp{Op: op, Register: nft.Register, Data: nft.Port(value)}})
}

// per matches when a test matches that keeps its state for each value of a field.
func per(key nft.Field, set string, operation uint32, test expr.Any) nft.Rule {
	return nft.Of(nft.Load(key), nft.Rule{&expr.Dynset{SrcRegKey: nft.Register, SetName: set, Operation: operation, Exprs: []expr.Any{test}}})
}

// metered matches at most so many packets a second for each value of a field.
func metered(key nft.Field, set string, rate uint64, burst uint32) nft.Rule {
	return per(key, set, unix.NFT_DYNSET_OP_UPDATE, nft.Limit(rate, burst)[0])
}

// translate rewrites an address, and a port unless that is 0.
func translate(kind expr.NATType, to netip.Addr, port uint16) nft.Rule {
	const portRegister = nft.Register + 1
	nat := &expr.NAT{Type: kind, Family: protocolOf(addr.FamilyOf(to)), RegAddrMin: nft.Register}
	if port != 0 {
		nat.RegProtoMin, nat.Specified = portRegister, true
	}
	return nft.Of(constant(nft.Register, to.AsSlice()), nft.If(port != 0, constant(portRegister, nft.Port(port))), nft.Rule{nat})
}

func protocolOf(f addr.Family) uint32 {
	return addr.Pick[uint32](f, unix.NFPROTO_IPV4, unix.NFPROTO_IPV6)
}

// each makes one rule for each value.
func each[T any](values []T, rule func(T) nft.Rule) []nft.Rule {
	rules := make([]nft.Rule, len(values))
	for i, v := range values {
		rules[i] = rule(v)
	}
	return rules
}
