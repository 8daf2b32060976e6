// Package nft describes nftables tables as plain values, in words close to
// those of nft(8). Package kernel installs them.
package nft

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// Unnameable ends the name of an object that a saved `nft list ruleset` must not touch
// when it is loaded, since the kernel would refuse the whole file. nft reads past the
// space, and so makes an object of its own.
const Unnameable = " "

// TableID names a table.
type TableID struct {
	Family nftables.TableFamily
	Name   string
}

// Table is a table's layout. The elements of its sets are given separately.
type Table struct {
	TableID
	// Sets need neither Table nor ID.
	Sets   []nftables.Set
	Chains []Chain
	// Lasting keeps what packets have put into the dynamic sets, through new
	// layouts and restarts.
	Lasting bool
}

// Chain is a base chain, with policy accept, if it has a Hook.
type Chain struct {
	Name     string
	Hook     *nftables.ChainHook
	Priority nftables.ChainPriority
	// Type is empty for a filter chain.
	Type  nftables.ChainType
	Rules []Rule
}

// Rule is a rule, or a part of one. An empty rule is left out of its chain.
type Rule []expr.Any

// In returns the rule as it is quickest in a family of tables. IPv4 has the protocol at
// a fixed place, and the kernel reads such a field without a call.
func (r Rule) In(family nftables.TableFamily) Rule {
	r = slices.Clone(r)
	for i, e := range r {
		if m, ok := e.(*expr.Meta); ok && m.Key == expr.MetaKeyL4PROTO && family == nftables.TableFamilyIPv4 {
			r[i] = protocol4.load(m.Register)
		}
	}
	return r
}

// Of joins parts into a rule.
func Of(parts ...Rule) Rule { return slices.Concat(parts...) }

// If is Of when the condition holds, and otherwise the empty rule.
func If(condition bool, parts ...Rule) Rule {
	if !condition {
		return nil
	}
	return Of(parts...)
}
