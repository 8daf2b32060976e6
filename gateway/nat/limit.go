package nat

import (
	"hash/maphash"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
)

var common = nft.TableID{Family: nftables.TableFamilyINet, Name: tableName}

const (
	setFlows   = "flows"   // counts each station's flows
	setCrowded = "crowded" // stations that have lately had a flow refused

	afterAdmission nftables.ChainPriority = 1
)

// maxCounted bounds the flows that the kernel counts for one station. It checks
// them all at each tick in which the station opens another, so a larger limit
// is enforced on a sample.
const maxCounted = 1024

// unknownStation stands for all addresses whose lease has not been heard of yet.
const unknownStation = 0

// stationSeed keeps a station from choosing a MAC that has another's number.
var stationSeed = maphash.MakeSeed()

// SetStation says whose limits bind a client. The zero MAC ends that.
func (n *NAT) SetStation(client netip.Addr, station addr.MAC) {
	key, number := client.AsSlice(), nft.Native(uint32(maphash.Bytes(stationSeed, station[:])))
	if n.keep(mapStations, key, number, station != addr.MAC{}); station != (addr.MAC{}) {
		n.kernel.SetElement(common, n.named(mapStations), key, number)
	} else {
		n.kernel.DeleteElement(common, n.named(mapStations), key)
	}
}

// labelling admits a new flow, subject to the limit.
func (n *NAT) labelling() []nft.Chain {
	return []nft.Chain{
		{Name: "admit", Rules: []nft.Rule{nft.Of(n.label(n.atSource), nft.Accept)}},
		{Name: "admit_inbound", Rules: []nft.Rule{nft.Of(n.label(n.atTarget()), nft.Accept)}},
	}
}

// named is the family's name for a chain or a set of the common table.
func (d dialect) named(name string) string { return addr.Pick(d.Family, "", "ipv6_") + name }

// Limit wants the table that both families share. It refuses a flow that has just been
// admitted if its station has too many, whatever their addresses.
func Limit(k *kernel.Kernel, plan addr.Plan, flows int) {
	stations := func(name string, timeout time.Duration) nftables.Set {
		return nftables.Set{Name: name, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian, Dynamic: true, HasTimeout: timeout > 0, Timeout: timeout}
	}
	t := nft.Table{TableID: common, Sets: []nftables.Set{stations(setFlows, 0), stations(setCrowded, time.Minute)}}
	var fresh []nft.Rule
	for _, space := range plan.Spaces() {
		d := dialectOf(space)
		t.Sets = append(t.Sets, nftables.Set{Name: d.named(mapStations), KeyType: d.Address, IsMap: true, DataType: nftables.TypeMark})
		t.Chains = append(t.Chains, d.counting(flows)...)
		fresh = append(fresh,
			nft.Of(d.is(), d.labelled(), d.Src.Within(d.Prefix), nft.Goto(d.named("count"))),
			nft.Of(d.is(), d.labelled(), d.Dst.Within(d.Prefix), nft.Goto(d.named("count_inbound"))))
	}
	entry := []nft.Rule{nft.Of(noStatus(statusConfirmed), nft.Goto("fresh"))}
	t.Chains = append(t.Chains,
		nft.Chain{Name: "limit_forward", Hook: nftables.ChainHookForward, Priority: afterAdmission, Rules: entry},
		nft.Chain{Name: "limit_input", Hook: nftables.ChainHookInput, Priority: afterAdmission, Rules: entry},
		nft.Chain{Name: "fresh", Rules: fresh})
	k.SetTable(t)
}

func (d dialect) is() nft.Rule {
	return nft.Meta(expr.MetaKeyNFPROTO, 1).Is(byte(protocolOf(d.Family)))
}

// counting has the station's number in the connection's mark until it is done.
func (d dialect) counting(flows int) []nft.Chain {
	weight := uint32(flows+maxCounted-1) / maxCounted
	station, setStation := nft.Ct(expr.CtKeyMARK), nft.Rule{&expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: nft.Register}}
	tooMany := per(station, setFlows, unix.NFT_DYNSET_OP_ADD, &expr.Connlimit{Count: uint32(flows) / weight, Flags: expr.NFT_CONNLIMIT_F_INV})
	unsampled := nft.Rule{
		&expr.Numgen{Register: nft.Register, Modulus: weight, Type: unix.NFT_NG_RANDOM},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: nft.Register, Data: nft.Native(0)},
	}
	count := func(name string, client nft.Field, at uint32) nft.Chain {
		admit := nft.Of(d.is(), d.label(at), nft.Accept)
		return nft.Chain{Name: d.named(name), Rules: []nft.Rule{
			nft.Of(constant(nft.Register, nft.Native(unknownStation)), setStation),
			nft.Of(d.is(), nft.Mapped(d.named(mapStations), client), setStation),
			// Once a station is at the limit, the flows outside the sample must stop too.
			nft.If(weight > 1, unsampled, nft.NotMember(setCrowded, station), admit),
			nft.Of(tooMany, nft.Goto(d.named("full"))),
			admit,
		}}
	}
	return []nft.Chain{
		count("count", d.SrcClient, d.atSource),
		count("count_inbound", d.DstClient, d.atTarget()),
		{Name: d.named("full"), Rules: []nft.Rule{
			nft.Renew(setCrowded, station),
			nft.Of(nft.Limit(200, 200), d.log(Refused)),
			nft.Of(d.is(), nft.Count, d.prohibit),
		}},
	}
}
