package nat

import (
	"hash/maphash"
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// maxCounted bounds the flows that the kernel counts for one station. It checks
// them all at each tick in which the station opens another, so a larger limit
// is enforced on a sample.
const maxCounted = 1024

// unknownStation stands for all addresses whose lease has not been heard of yet.
const unknownStation = 0

// stationSeed keeps a station from choosing a MAC that has another's number.
var stationSeed = maphash.MakeSeed()

// SetStation says whose limits bind an address. The zero MAC ends that.
func (n *NAT) SetStation(client netip.Addr, station addr.MAC) {
	n.keep(mapStations, client.AsSlice(), nft.Native(uint32(maphash.Bytes(stationSeed, station[:]))), station != addr.MAC{})
}

// limit admits a new flow unless its station has too many. Until then the
// connection's mark holds the station's number.
func limit(flows int) []nft.Chain {
	weight := uint32(flows+maxCounted-1) / maxCounted
	station, setStation := nft.Ct(expr.CtKeyMARK), nft.Rule{&expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: nft.Register}}
	tooMany := per(station, setFlows, unix.NFT_DYNSET_OP_ADD, &expr.Connlimit{Count: uint32(flows) / weight, Flags: expr.NFT_CONNLIMIT_F_INV})
	unsampled := nft.Rule{
		&expr.Numgen{Register: nft.Register, Modulus: weight, Type: unix.NFT_NG_RANDOM},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: nft.Register, Data: nft.Native(0)},
	}
	admitting := func(name string, client nft.Field) nft.Chain {
		admit := nft.Of(labelWith(client), nft.Accept)
		return nft.Chain{Name: name, Rules: []nft.Rule{
			nft.Of(constant(nft.Register, nft.Native(unknownStation)), setStation),
			nft.Of(nft.Mapped(mapStations, client), setStation),
			// Once a station is at the limit, the flows outside the sample must stop too.
			nft.If(weight > 1, unsampled, nft.NotMember(setCrowded, station), admit),
			nft.Of(tooMany, nft.Goto("full")),
			admit,
		}}
	}
	return []nft.Chain{
		admitting("admit", nft.Src),
		admitting("admit_inbound", nft.Dst),
		{Name: "full", Rules: []nft.Rule{
			nft.Renew(setCrowded, station),
			nft.Of(nft.Limit(200, 200), nft.Log(LogGroup, Refused)),
			nft.Of(nft.Count, prohibit),
		}},
	}
}
