package kernel

import (
	"encoding/binary"
	"errors"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/kernel/nft"
)

// anchorTable belongs to a socket, and is no part of the wanted state.
var anchorTable = nft.TableID{Family: nftables.TableFamilyINet, Name: anchorName + nft.Unnameable}

const anchorName = tablePrefix + "_anchor"

// Anchor installs chains that nobody else can delete, and that `nft flush
// ruleset` passes over. They last until release is called or the process ends.
// It needs Linux 5.13.
func Anchor(chains ...nft.Chain) (release func(), err error) {
	var t tables
	if t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(ownTable)); err != nil {
		return nil, wrap(err, "create the table %s", anchorTable.Name)
	}
	err = t.commit(func() error { return t.queueContents(nft.Table{TableID: anchorTable, Chains: chains}) })
	return t.disconnect, wrap(err, "fill the table %s", anchorTable.Name)
}

// ownTable creates the table with the flag NFT_TABLE_F_OWNER, which the library cannot set.
func ownTable(conn *netlink.Conn) error {
	const owned = 2
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(anchorTable.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, owned)},
	})
	if err != nil {
		return err
	}
	batch := func(edge netlink.HeaderType) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: edge, Flags: netlink.Request}, Data: []byte{0, 0, 0, unix.NFNL_SUBSYS_NFTABLES}}
	}
	_, err = conn.SendMessages([]netlink.Message{batch(unix.NFNL_MSG_BATCH_BEGIN), {
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE, Flags: netlink.Request | netlink.Acknowledge | netlink.Create},
		Data:   append([]byte{byte(anchorTable.Family), 0, 0, 0}, attributes...),
	}, batch(unix.NFNL_MSG_BATCH_END)})
	if err == nil {
		_, err = conn.Receive()
	}
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	return nil
}
