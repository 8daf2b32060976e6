package kernel

import (
	"github.com/google/nftables"

	"smesh/shared/kernel/nft"
)

// SetTableNow is SetTable for a guard that cannot wait for Adopt. It leaves the
// other tables as they are.
func (k *Kernel) SetTableNow(t nft.Table) error {
	k.SetTable(t)
	return wrap(k.nft.commit(func() error {
		table := k.nft.conn.AddTable(nftTable(t.TableID)) // so that there is one to delete
		k.nft.conn.DelTable(table)
		k.nft.conn.AddTable(table)
		return k.nft.queueContents(t)
	}), "install the table %s", t.Name)
}

// Note puts elements into a dynamic set at once, as packets would. They are not wanted state, and expire.
func (k *Kernel) Note(table nft.TableID, set string, elements ...nftables.SetElement) error {
	if len(elements) == 0 {
		return nil
	}
	return wrap(k.nft.commit(func() error {
		return k.nft.conn.SetAddElements(&nftables.Set{Table: nftTable(table), Name: set, HasTimeout: true}, elements)
	}), "add to the set %s", set)
}
