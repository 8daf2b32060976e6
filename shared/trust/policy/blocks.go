package policy

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"smesh/shared/addr"
)

// MaxBlocks bounds the words that one gateway may put in Blocks.
const MaxBlocks = 700

// Blocks holds the last word on each station. A lifted block stays as a word, so that a
// policy without the list, as an earlier release signs it, takes nothing away.
type Blocks struct {
	// Words are in the order of their MACs. Those from before the version Since are void.
	Words []Block `cbor:"1,keyasint,omitempty" json:"words"`
	Since uint64  `cbor:"2,keyasint,omitempty" json:"since,omitempty"`
}

// Block is an operator's word on a station.
type Block struct {
	MAC addr.MAC `cbor:"1,keyasint" json:"mac"`
	// Version is that of the policy which brought it.
	Version uint64 `cbor:"2,keyasint" json:"version"`
	Lifted  bool   `cbor:"3,keyasint,omitempty" json:"lifted,omitempty"`
	// Name, Address and Prefix6 are what it had then, by which the operator finds it again.
	Name    string       `cbor:"4,keyasint,omitempty" json:"name"`
	Address netip.Addr   `cbor:"5,keyasint,omitzero" json:"address"`
	Prefix6 netip.Prefix `cbor:"6,keyasint,omitzero" json:"prefix6,omitzero"`
}

// InForce returns the blocks that are not lifted.
func (b Blocks) InForce() []Block {
	return slices.DeleteFunc(append([]Block{}, b.Words...), func(w Block) bool { return w.Lifted })
}

// With adds a word of a new version. A full list first sheds its lifted blocks.
func (b Blocks) With(word Block) Blocks {
	if b = mergeBlocks(b, Blocks{Words: []Block{word}}); len(b.Words) > MaxBlocks {
		return b.Restated(word.Version)
	}
	return b
}

// Restated returns the blocks in force as words of one version, which void all earlier ones.
func (b Blocks) Restated(version uint64) Blocks {
	next := Blocks{Since: version}
	for _, w := range b.InForce() {
		w.Version = version
		next.Words = append(next.Words, w)
	}
	return next
}

// mergeBlocks keeps the latest word on each station. Of two at once, the block wins.
func mergeBlocks(a, b Blocks) Blocks {
	m := Blocks{Since: max(a.Since, b.Since)}
	for _, w := range slices.Concat(a.Words, b.Words) {
		if w.Version >= m.Since {
			m.Words = append(m.Words, w)
		}
	}
	weight := func(w Block) uint64 {
		if w.Lifted {
			return 2 * w.Version
		}
		return 2*w.Version + 1
	}
	sort.Slice(m.Words, func(i, j int) bool { // a generic sort would add kilobytes to the agent
		x, y := m.Words[i], m.Words[j]
		return cmp.Or(x.MAC.Compare(y.MAC), cmp.Compare(weight(y), weight(x)),
			cmp.Compare(x.Name, y.Name), x.Address.Compare(y.Address), x.Prefix6.Compare(y.Prefix6)) < 0
	})
	m.Words = slices.CompactFunc(m.Words, func(x, y Block) bool { return x.MAC == y.MAC })
	return m
}
