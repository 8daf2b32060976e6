package lease

import (
	"math"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// NameTurn returns a lease's place among those with its host name: the one that it has, or the last.
func (b *Book) NameTurn(c wire.Client) (turn uint16) {
	label := addr.HostNameOf(c.Name)
	if label == "" {
		return 0
	}
	if held, ok := b.view.Lease(c.MAC); ok && addr.HostNameOf(held.Name) == label {
		return held.NameTurn
	}
	if last := b.view.LastNamed(label); last.Client != nil {
		turn = min(last.NameTurn, math.MaxUint16-1) + 1
	}
	return turn
}
