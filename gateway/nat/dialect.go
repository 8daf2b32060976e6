package nat

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// dialect holds all that the rules say differently in the two families.
type dialect struct {
	addr.Space
	nft.IP
	// atSource is where a header has its two addresses.
	atSource uint32
	// mirror is reserved, and never leaves the machine. See hairpin.go.
	mirror         netip.Addr
	echoReply      nft.Rule
	prohibit       nft.Rule
	setSrc, setDst nft.Rule
	// length is the header's field, which in IPv4 counts the header too.
	length  nft.Field
	counted uint16
}

func dialectOf(s addr.Space) dialect {
	ip := nft.For(s.Family)
	return addr.Pick(s.Family, dialect{
		Space: s, IP: ip, atSource: 12, mirror: netip.MustParseAddr("240.0.0.2"),
		echoReply: nft.Of(ip.ICMP, nft.ICMPType.Is(0)), prohibit: unreachable(13), setSrc: nft.SetSrc, setDst: nft.SetDst,
		length: nft.Payload(expr.PayloadBaseNetworkHeader, 2, 2), counted: 20,
	}, dialect{
		Space: s, IP: ip, atSource: 8, mirror: netip.MustParseAddr("100::2"),
		echoReply: nft.Of(ip.ICMP, nft.ICMPType.Is(129)), prohibit: unreachable(1), setSrc: nft.SetSrc6, setDst: nft.SetDst6,
		length: nft.Payload(expr.PayloadBaseNetworkHeader, 4, 2),
	})
}

func unreachable(code uint8) nft.Rule {
	return nft.Rule{&expr.Reject{Type: unix.NFT_REJECT_ICMP_UNREACH, Code: code}}
}

// LogGroup is the nflog group in which the kernel passes a family's packets up.
func LogGroup(f addr.Family) uint16 { return addr.Pick[uint16](f, 4791, 4796) }

// ProbeGroup is the one in which it tells how far a probe has come.
func ProbeGroup(f addr.Family) uint16 { return LogGroup(f) + 1 }

func (d dialect) log(label string) nft.Rule { return nft.Log(LogGroup(d.Family), label) }

func (d dialect) table(name string) nft.TableID {
	return nft.TableID{Family: d.TableFamily, Name: name}
}

func (d dialect) atTarget() uint32 { return d.atSource + uint32(d.Family.Size()) }

// carries compares the length of what follows the IP header.
func (d dialect) carries(op expr.CmpOp, size uint16) nft.Rule {
	return compare(d.length, op, d.counted+size)
}

// endpoint is a client's port, and endpointType its type.
func (d dialect) endpoint() []nft.Field { return []nft.Field{d.Src, nft.Protocol, nft.SrcPort} }

func (d dialect) endpointType() nftables.SetDatatype {
	return nftables.MustConcatSetType(d.Address, nftables.TypeInetProto, nftables.TypeInetService)
}

// label stores addr.Label of one of the packet's addresses in the connection's mark.
func (d dialect) label(at uint32) nft.Rule {
	return labelWith(nft.Payload(expr.PayloadBaseNetworkHeader, at+addr.Pick[uint32](d.Family, 0, 4), 4))
}

// labelled matches the connections that have been admitted.
func (d dialect) labelled() nft.Rule {
	mark, fixed := nft.Ct(expr.CtKeyMARK), d.Prefix.Bits()-addr.Pick(d.Family, 0, 32)
	mask := binary.BigEndian.Uint32(net.CIDRMask(fixed, 32))
	return nft.Of(mark.Masked(nft.Native(mask), nft.Native(addr.Label(d.Prefix.Addr()))), mark.IsNot(nft.Native(0)...))
}

// unlessPrivate ends a chain for a destination that means something else behind each uplink.
func (d dialect) unlessPrivate() []nft.Rule {
	return each(d.Family.Private(), func(p netip.Prefix) nft.Rule { return nft.Of(d.Dst.Within(p), nft.Return) })
}
