package addr

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
)

// DefaultPrefix is the mesh prefix unless set.
var DefaultPrefix = netip.MustParsePrefix("10.0.0.0/8")

// The first /16 of the prefix, as offsets. Its first /24 holds only the
// service address and probe sources, because home routers often sit there.
const (
	firstNode  = 1 << 8
	firstAlias = 1 << 15
	nodeSpace  = 1 << 16
)

// BlockBits is the length of a client's subnet (SMesh, Table I).
const BlockBits = 29

// Plan divides the mesh prefixes among nodes and clients.
type Plan struct{ prefix, prefix6 netip.Prefix }

// NewPlan checks that prefix has room for the nodes' /16 and for clients.
func NewPlan(prefix netip.Prefix) (Plan, error) {
	if !prefix.Addr().Is4() || prefix.Bits() < 8 || prefix.Bits() > 15 || prefix != prefix.Masked() {
		return Plan{}, fmt.Errorf("%s is not an IPv4 network of length /8 to /15, like 10.0.0.0/8", prefix)
	}
	return Plan{prefix: prefix}, nil
}

// Prefix returns the whole mesh prefix.
func (p Plan) Prefix() netip.Prefix { return p.prefix }

// Nodes returns the first /16, which clients cannot reach except for Service.
func (p Plan) Nodes() netip.Prefix { return netip.PrefixFrom(p.prefix.Addr(), 16) }

// Service is the clients' DNS and DHCP server, and the default gateway of
// those with a fixed address. It is no node's address.
func (p Plan) Service() netip.Addr { return Add(p.prefix.Addr(), 1) }

// Node returns the address that a node tries on its nth attempt.
func (p Plan) Node(id NodeID, attempt int) netip.Addr {
	h := hash(binary.BigEndian.AppendUint64(nil, uint64(id)), attempt)
	return Add(p.prefix.Addr(), firstNode+h%(firstAlias-firstNode))
}

// IsNode reports whether a node may have the address a.
func (p Plan) IsNode(a netip.Addr) bool {
	return p.Nodes().Contains(a) && p.offset(a) >= firstNode && p.offset(a) < firstAlias
}

// Alias returns the address whose route tunnels a packet to node.
func (p Plan) Alias(node netip.Addr) netip.Addr { return Add(node, firstAlias) }

// IsAlias reports whether a may be a node's alias.
func (p Plan) IsAlias(a netip.Addr) bool {
	return p.Nodes().Contains(a) && p.offset(a) >= firstAlias+firstNode
}

// Probe is the source of a gateway's packets that stand for a client's. It is no node's alias.
func (p Plan) Probe() netip.Addr { return Add(p.prefix.Addr(), firstAlias) }

// Client returns the address that a client is offered on the nth attempt: the
// first host of a /29 chosen by the hash of its MAC.
func (p Plan) Client(mac MAC, attempt int) netip.Addr {
	blocks := (uint32(1)<<(32-p.prefix.Bits()) - nodeSpace) / 8
	return Add(p.prefix.Addr(), nodeSpace+hash(mac[:], attempt)%blocks*8+1)
}

// IsClient reports whether a lies in the clients' part of the prefix.
func (p Plan) IsClient(a netip.Addr) bool { return p.prefix.Contains(a) && !p.Nodes().Contains(a) }

// Block returns the /29 around a client address.
func Block(client netip.Addr) netip.Prefix { return netip.PrefixFrom(client, BlockBits).Masked() }

// LeadsBlock reports whether a is the first host of its /29, as every address
// given out by DHCP is.
func LeadsBlock(a netip.Addr) bool { return Uint32(a)%8 == 1 }

// Gateway returns the virtual default gateway of a client that leads its block.
func Gateway(client netip.Addr) netip.Addr { return client.Next() }

// Add returns the IPv4 address n places after a.
func Add(a netip.Addr, n uint32) netip.Addr { return FromUint32(Uint32(a) + n) }

// Uint32 returns an IPv4 address as a number.
func Uint32(a netip.Addr) uint32 {
	b := a.As4()
	return binary.BigEndian.Uint32(b[:])
}

// FromUint32 is the inverse of Uint32.
func FromUint32(n uint32) netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], n)
	return netip.AddrFrom4(b)
}

func (p Plan) offset(a netip.Addr) uint32 { return Uint32(a) - Uint32(p.prefix.Addr()) }

// hash must never change: nodes of all versions have to agree on it.
func hash(name []byte, attempt int) uint32 {
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(name[:len(name):len(name)], uint32(attempt)))
	return binary.BigEndian.Uint32(sum[:])
}
