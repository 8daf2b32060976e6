package nft

import (
	"net"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// IP holds the words that differ between the families, so that one rule can be written for both.
type IP struct {
	TableFamily nftables.TableFamily
	// Address is the type of the four fields.
	Address  nftables.SetDatatype
	Src, Dst Field
	// SrcClient and DstClient are cut to what one client holds. See addr.Held.
	SrcClient, DstClient Field
	// ICMP matches the family's protocol, whose number is ICMPProtocol, and Echo its pings.
	ICMP, Echo   Rule
	ICMPProtocol byte
	// LaterFragment matches those that have no transport header.
	LaterFragment Rule
}

// The addresses of IPv6.
var (
	Src6 = Payload(expr.PayloadBaseNetworkHeader, 8, 16)
	Dst6 = Payload(expr.PayloadBaseNetworkHeader, 24, 16)
)

// For returns a family's words.
func For(f addr.Family) IP {
	ip := IP{TableFamily: nftables.TableFamilyIPv4, Address: nftables.TypeIPAddr, Src: Src, Dst: Dst, SrcClient: Src, DstClient: Dst}
	if f == addr.IPv6 {
		subnet := net.CIDRMask(addr.SubnetBits, 128)
		ip = IP{TableFamily: nftables.TableFamilyIPv6, Address: nftables.TypeIP6Addr, Src: Src6, Dst: Dst6, SrcClient: Src6.And(subnet), DstClient: Dst6.And(subnet)}
	}
	ip.ICMPProtocol = addr.Pick[byte](f, unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6)
	ip.ICMP = Protocol.Is(ip.ICMPProtocol)
	ip.Echo = Of(ip.ICMP, ICMPType.Is(addr.Pick[byte](f, 8, 128)))
	offset6 := Field{size: 2, load: func(r uint32) expr.Any {
		return &expr.Exthdr{DestRegister: r, Type: unix.IPPROTO_FRAGMENT, Offset: 2, Len: 2, Op: expr.ExthdrOpIpv6}
	}}
	ip.LaterFragment = addr.Pick(f, Payload(expr.PayloadBaseNetworkHeader, 6, 2).And([]byte{0x1f, 0xff}), offset6.And([]byte{0xff, 0xf8})).IsNot(0, 0)
	return ip
}

// And returns the field with only the bits of mask.
func (f Field) And(mask []byte) Field {
	f.mask = slices.Clone(mask)
	return f
}
