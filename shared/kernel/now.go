package kernel

import "smesh/shared/kernel/nft"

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
