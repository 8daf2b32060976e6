package addr

import (
	"encoding/binary"
	"fmt"
	"iter"
	"net/netip"
)

// SubnetBits is the length of a client's IPv6 prefix (RFC 8273).
const SubnetBits = 64

// Subnet numbers a /64 of the mesh's IPv6 prefix. Zero is the nodes', and so in
// a claim it means that the client has none.
type Subnet uint16

// UniqueLocal returns the /48 that a fingerprint names (RFC 4193).
func UniqueLocal(fingerprint [32]byte) netip.Prefix {
	b := [16]byte{0xfd}
	copy(b[1:6], fingerprint[:])
	return netip.PrefixFrom(netip.AddrFrom16(b), 48)
}

// WithIPv6 returns the plan with an IPv6 prefix. Of a shorter one it uses the first /48.
func (p Plan) WithIPv6(prefix netip.Prefix) (Plan, error) {
	a := prefix.Addr()
	if !a.Is6() || a.Is4In6() || !a.IsGlobalUnicast() || prefix.Bits() < 32 || prefix.Bits() > 60 || prefix != prefix.Masked() {
		return Plan{}, fmt.Errorf("%s is not an IPv6 network of length /32 to /60, like fd12:3456:789a::/48", prefix)
	}
	p.prefix6 = netip.PrefixFrom(a, max(prefix.Bits(), 48))
	return p, nil
}

// Prefix6 returns the mesh's IPv6 prefix, which is invalid if IPv6 is off.
func (p Plan) Prefix6() netip.Prefix { return p.prefix6 }

// HasIPv6 reports whether there is one. The methods below need it, but for HasSubnet and SubnetOf.
func (p Plan) HasIPv6() bool { return p.prefix6.IsValid() }

// Nodes6 returns the first /64, which clients cannot reach except for Service6.
func (p Plan) Nodes6() netip.Prefix { return p.Network(0) }

// Service6 is the clients' DNS server. It is no node's address.
func (p Plan) Service6() netip.Addr { return p.prefix6.Addr().Next() }

// Node6 returns the IPv6 address that goes with a node's address or its alias.
func (p Plan) Node6(node netip.Addr) netip.Addr {
	b := p.prefix6.Addr().As16()
	copy(b[12:], node.AsSlice())
	return netip.AddrFrom16(b)
}

func (p Plan) lastSubnet() Subnet { return Subnet(uint32(1)<<(SubnetBits-p.prefix6.Bits()) - 1) }

// Subnets yields every /64 that a client may have, in the order in which a station is offered them.
func (p Plan) Subnets(station MAC) iter.Seq[Subnet] {
	return func(yield func(Subnet) bool) {
		n := uint32(p.lastSubnet())
		first := hash(append(station[:], 6), 0) % n
		for i := range n {
			if !yield(Subnet(1 + (first+i)%n)) {
				return
			}
		}
	}
}

// HasSubnet reports whether a client may have s.
func (p Plan) HasSubnet(s Subnet) bool { return p.HasIPv6() && s != 0 && s <= p.lastSubnet() }

// Network returns the /64 with a number.
func (p Plan) Network(s Subnet) netip.Prefix {
	b := p.prefix6.Addr().As16()
	binary.BigEndian.PutUint16(b[6:], binary.BigEndian.Uint16(b[6:])|uint16(s))
	return netip.PrefixFrom(netip.AddrFrom16(b), SubnetBits)
}

// SubnetOf is the inverse of Network. It is zero for an address that no client can have.
func (p Plan) SubnetOf(a netip.Addr) Subnet {
	if !p.prefix6.Contains(a) {
		return 0
	}
	b := a.As16()
	return Subnet(binary.BigEndian.Uint16(b[6:])) & p.lastSubnet()
}

// Held returns all that the client with an address may send from: in IPv4 that
// address, and in IPv6 its /64.
func Held(a netip.Addr) netip.Prefix {
	return netip.PrefixFrom(a, min(a.BitLen(), SubnetBits)).Masked()
}

// Router is the address of every router on its clients' link.
var Router = netip.MustParseAddr("fe80::1")

// NextHops holds the addresses under which a router's kernel knows its clients.
// They appear in no packet, so it need know none of the clients' own.
var NextHops = netip.MustParsePrefix("fe80::534d:4553:4800:0/112")

// NextHop returns the one for the holder of an address.
func NextHop(client netip.Addr) netip.Addr {
	hop, b := NextHops.Addr().As16(), client.As16()
	copy(hop[14:], b[6:8])
	return netip.AddrFrom16(hop)
}

// Space is a plan's part for one family.
type Space struct {
	Family        Family
	Prefix, Nodes netip.Prefix
	Service       netip.Addr
}

// Spaces returns the one for IPv4, and then the one for IPv6 if there is any.
func (p Plan) Spaces() []Space {
	spaces := []Space{{IPv4, p.Prefix(), p.Nodes(), p.Service()}}
	if p.HasIPv6() {
		spaces = append(spaces, Space{IPv6, p.Prefix6(), p.Nodes6(), p.Service6()})
	}
	return spaces
}

// IsClient reports whether a lies in the clients' part of the prefix.
func (s Space) IsClient(a netip.Addr) bool { return s.Prefix.Contains(a) && !s.Nodes.Contains(a) }

// Label returns the last 32 bits of Held, by which a gateway marks a client's connections.
func Label(a netip.Addr) uint32 {
	return binary.BigEndian.Uint32(a.AsSlice()[Held(a).Bits()/8-4:])
}

// NodeIn returns a node's address or its alias in a family.
func (p Plan) NodeIn(f Family, node netip.Addr) netip.Addr { return Pick(f, node, p.Node6(node)) }
