package exit

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// beforeAdmission lets no blocked packet start a flow or an ask.
const beforeAdmission nftables.ChainPriority = -5

// blockTable keeps clients' packets of both families off the uplink, whatever the
// mesh is like and whatever conntrack remembers. It drops in silence, so that
// connections go on when the exit is back.
func blockTable(plan addr.Plan, clientDevices []string, uplink string) nft.Table {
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
	leaving := []nft.Rule{
		nft.Of(replying, nft.Accept), // on a port that this site's own file forwards
		// The gateway's probes take a client's way.
		nft.Of(family.Is(unix.NFPROTO_IPV4), nft.Src.Is(plan.Probe().AsSlice()...), nft.Accept),
	}
	if plan.HasIPv6() {
		leaving = append(leaving, nft.Of(family.Is(unix.NFPROTO_IPV6), nft.Src6.Is(plan.Node6(plan.Probe()).AsSlice()...), nft.Accept))
	}
	return nft.Table{TableID: nft.TableID{Family: nftables.TableFamilyINet, Name: "smesh_block"}, Chains: []nft.Chain{
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeAdmission, Rules: forward},
		{Name: "leaving", Rules: append(leaving, nft.Of(nft.Count, nft.Drop))},
	}}
}
