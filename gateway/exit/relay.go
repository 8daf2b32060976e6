package exit

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
)

const (
	mapShares = "shares" // the bits of an address that linkstate.ShareMask selects, to an exit's mark
	// setReturning holds the nodes whose packets are this gateway's to translate:
	// the exits, which forward the flows that began here, and the gateway itself.
	setReturning = "returning"
	markReturned = 0x4794_0000

	relayPriority = dataplane.DefaultPriority - 3
)

var relayTable = nft.TableID{Family: nftables.TableFamilyIPv4, Name: "smesh_relay"}

// relay is a site's role. It has no rules while no exit is in reach.
type relay struct {
	tunnels
	view     *linkstate.View
	plan     addr.Plan
	settings config.Uplink

	shares, returning, probes elements
}

func newRelay(k *kernel.Kernel, view *linkstate.View, plan addr.Plan, s config.Settings) *relay {
	return &relay{tunnels: tunnels{kernel: k, devices: clientDevices(s.Access), priority: relayPriority}, view: view, plan: plan, settings: s.Uplink}
}

func (r *relay) Follow(change linkstate.Change) {
	if !nodesChanged(change) {
		return
	}
	self, exits := r.view.Self().Address, r.view.Exits()
	if Blocks(r.settings) {
		r.probes = r.probes.replace(r.kernel, block, setProbes, elements{string(r.plan.Probe().AsSlice()): nil})
	}
	if len(exits) == 0 {
		r.set(self, nil)
		r.kernel.DeleteTable(relayTable)
		return
	}
	// A suspect exit keeps its route, so that a stall changes only elements.
	var all []netip.Addr
	returning := elements{string(self.AsSlice()): nil}
	for p := range r.view.Reachable() {
		if p.IsExit() {
			all, returning[string(p.Address.AsSlice())] = append(all, p.Address), nil
		}
	}
	shares := elements{}
	for bits := uint32(0); bits <= linkstate.ShareMask; bits += 1 << (32 - addr.BlockBits) {
		share := addr.Add(netip.IPv4Unspecified(), bits)
		shares[string(share.AsSlice())] = markOf(linkstate.ExitOf(exits, share).Address)
	}
	r.set(self, all)
	r.kernel.SetTable(r.table())
	r.shares = r.shares.replace(r.kernel, relayTable, mapShares, shares)
	r.returning = r.returning.replace(r.kernel, relayTable, setReturning, returning)
}

func (r *relay) table() nft.Table {
	arriving := []nft.Rule{nft.Of(tunnelled, nft.Member(setReturning, nft.Src), nft.Marked(markReturned))}
	for _, device := range r.devices {
		arriving = append(arriving, nft.Of(nft.In.Named(device), nft.Goto("from_client")))
	}
	fromClient := []nft.Rule{
		nft.Of(untracked, nft.Accept), // for a client, or for another site
		nft.Of(nft.Mark.Is(nft.Native(markReturned)...), nft.Accept),
	}
	for _, own := range r.settings.AllowPrivate { // which lie behind this uplink alone
		fromClient = append(fromClient, nft.If(!Blocks(r.settings), nft.Dst.Within(own), nft.Accept))
	}
	mask := addr.Add(netip.IPv4Unspecified(), linkstate.ShareMask).AsSlice()
	byShare := nft.Of(nft.Load(nft.Src), nft.Rule{
		&expr.Bitwise{SourceRegister: nft.Register, DestRegister: nft.Register, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))},
		&expr.Lookup{SourceRegister: nft.Register, SetName: mapShares, DestRegister: nft.Register, IsDestRegSet: true},
	})
	return nft.Table{
		TableID: relayTable,
		Sets: []nftables.Set{
			{Name: mapShares, KeyType: nftables.TypeIPAddr, IsMap: true, DataType: nftables.TypeMark},
			{Name: setReturning, KeyType: nftables.TypeIPAddr},
		},
		Chains: []nft.Chain{
			{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeSteering, Rules: arriving},
			{Name: "from_client", Rules: append(fromClient, nft.Of(byShare, nft.SetMark, nft.Notrack))},
		},
	}
}
