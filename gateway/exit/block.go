package exit

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/kernel/nft"
)

const (
	// setProbes holds the source of the gateway's own probes, which take a client's way.
	setProbes = "probes"
	// beforeAdmission lets no blocked packet start a flow or an ask.
	beforeAdmission nftables.ChainPriority = -5
)

var block = nft.TableID{Family: nftables.TableFamilyINet, Name: "smesh_block"}

// blockTable keeps clients' packets of both families off the uplink, whatever the
// mesh is like and whatever conntrack remembers. It drops in silence, so that
// connections go on when the exit is back.
func blockTable(clientDevices []string, uplink string) nft.Table {
	const replyDirection = 1
	var forward []nft.Rule
	for _, device := range clientDevices {
		forward = append(forward, nft.Of(nft.In.Named(device), nft.Out.Named(uplink), nft.Goto("leaving")))
	}
	family := nft.Meta(expr.MetaKeyNFPROTO, 1)
	replying := nft.Rule{
		&expr.Ct{Key: expr.CtKeyDIRECTION, Register: nft.Register},
		&expr.Cmp{Op: expr.CmpOpEq, Register: nft.Register, Data: []byte{replyDirection}},
	}
	return nft.Table{TableID: block, Sets: []nftables.Set{{Name: setProbes, KeyType: nftables.TypeIPAddr}}, Chains: []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeAdmission, Rules: forward},
		{Name: "leaving", Rules: []nft.Rule{
			nft.Of(replying, nft.Accept), // on a port that this site's own file forwards
			nft.Of(family.Is(unix.NFPROTO_IPV4), nft.Member(setProbes, nft.Src), nft.Accept),
			nft.Of(nft.Count, nft.Drop),
		}},
	}}
}
