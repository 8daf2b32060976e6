package kernel

import (
	"bytes"
	"reflect"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"

	"smesh/shared/kernel/nft"
)

// addSet queues a set. For a map to marks it also tells nft(8) that the values are in the
// machine's byte order. It would list them reversed, and a saved ruleset would clash with ours.
// The library cannot say that, so a comment holds the place, and is overwritten in its queue.
func addSet(conn *nftables.Conn, set *nftables.Set) error {
	if set.DataType != nftables.TypeMark {
		return conn.AddSet(set, nil)
	}
	const hostOrder = 1
	set.Comment = "\xff\xfe\xfd"
	if err := conn.AddSet(set, nil); err != nil {
		return err
	}
	queue := reflect.ValueOf(conn).Elem().FieldByName("messages")
	message := queue.Index(queue.Len() - 1).FieldByName("Data").Bytes()
	at := bytes.Index(message, userdata.AppendString(nil, userdata.NFTNL_UDATA_SET_COMMENT, set.Comment))
	copy(message[at:], userdata.Append(nil, userdata.NFTNL_UDATA_SET_DATABYTEORDER, nft.Native(hostOrder)))
	return nil
}
