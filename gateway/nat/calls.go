package nat

import (
	"github.com/google/nftables/expr"

	"smesh/shared/dataplane"
	"smesh/shared/kernel/nft"
)

// UpcallCall is a notice of the data plane. It comes at most four times a
// second, while the uplink carries what looks like a call.
const UpcallCall = "call"

const (
	// A call sends 16 to 100 packets a second. G.711 at 60 ms makes the longest, of 500 bytes with UDP's header.
	callRate   = 10
	callLength = 580
)

// showCalls is for UDP on its way out. Lookups and other single exchanges do
// not count, because only packets after the first reply do.
func (n *NAT) showCalls() nft.Rule {
	return nft.Of(
		n.carries(expr.CmpOpLt, callLength), state(expr.CtStateBitESTABLISHED),
		nft.Rule{&expr.Limit{Type: expr.LimitTypePkts, Rate: callRate, Over: true, Unit: expr.LimitTimeSecond, Burst: 5}},
		nft.Limit(4, 1), nft.Log(dataplane.LogGroup, UpcallCall),
	)
}
