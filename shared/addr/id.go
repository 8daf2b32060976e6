// Package addr names nodes and clients, and lays out the mesh prefix.
package addr

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
)

// NodeID identifies a node for life. Its address, by contrast, can change
// after a collision. The zero value names no node.
type NodeID uint64

// IDOf derives a node's ID from its public key, so nobody can present another
// key under a known ID.
func IDOf(publicKey []byte) NodeID {
	sum := sha256.Sum256(publicKey)
	return NodeID(binary.BigEndian.Uint64(sum[:]))
}

func (id NodeID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// MarshalText writes the ID as 16 hex digits, which JSON readers cannot round.
func (id NodeID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *NodeID) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 16, 64)
	if err != nil {
		return fmt.Errorf("%q is not a node ID of 16 hex digits", text)
	}
	*id = NodeID(n)
	return nil
}

// LinkLocal returns the address that the node has on each of its links.
func (id NodeID) LinkLocal() netip.Addr {
	b := [16]byte{0xfe, 0x80}
	binary.BigEndian.PutUint64(b[8:], uint64(id))
	return netip.AddrFrom16(b)
}

// IDAt is the inverse of LinkLocal.
func IDAt(linkLocal netip.Addr) NodeID {
	b := linkLocal.As16()
	return NodeID(binary.BigEndian.Uint64(b[8:]))
}
