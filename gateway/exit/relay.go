package exit

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
)

const (
	mapShares = "shares" // each of linkstate.ShareBits to an exit's mark
	// setReturning holds the nodes whose packets are this gateway's to translate:
	// the exits, which forward the flows that began here, and the gateway itself.
	setReturning = "returning"
	markReturned = 0x4794_0000

	relayPriority = dataplane.DefaultPriority - 3
)

// relay is a site's role. It has no rules while no exit is in reach.
type relay struct {
	tunnels
	id       nft.TableID
	settings config.Uplink

	shares, returning elements
}

func newRelay(t tunnels, s config.Settings) *relay {
	t.devices, t.priority = dataplane.ClientDevices(s.Access), relayPriority
	return &relay{tunnels: t, id: nft.TableID{Family: t.TableFamily, Name: "smesh_relay"}, settings: s.Uplink}
}

func (r *relay) follow(change linkstate.Change) {
	if !nodesChanged(change) {
		return
	}
	exits := r.view.Exits()
	if len(exits) == 0 {
		r.set(nil)
		r.kernel.DeleteTable(r.id)
		return
	}
	// A suspect exit keeps its route, so that a stall changes only elements.
	var all []netip.Addr
	returning := elements{string(r.view.Self().Address.AsSlice()): nil}
	for p := range r.view.Reachable() {
		if p.IsExit() {
			all, returning[string(p.Address.AsSlice())] = append(all, p.Address), nil
		}
	}
	r.set(all)
	r.kernel.SetTable(r.table())
	if r.wraps() {
		r.returning = r.returning.replace(r.kernel, r.id, setReturning, returning)
	} else if able := slices.DeleteFunc(slices.Clone(exits), func(p *linkstate.Peer) bool { return !p.Gateway.IPv6 }); len(able) > 0 {
		exits = able
	}
	shares := elements{}
	for share := range linkstate.Shares {
		shares[string(linkstate.ShareBits(r.family, share))] = markOf(exits[share%len(exits)].Address)
	}
	r.shares = r.shares.replace(r.kernel, r.id, mapShares, shares)
}

func (r *relay) table() nft.Table {
	sets := []nftables.Set{{Name: mapShares, KeyType: r.Address, IsMap: true, DataType: nftables.TypeMark}}
	var arriving []nft.Rule
	if r.wraps() {
		sets = append(sets, nftables.Set{Name: setReturning, KeyType: r.Address})
		arriving = append(arriving, nft.Of(tunnelled, nft.Member(setReturning, r.Src), nft.Marked(markReturned)))
	}
	for _, device := range r.devices {
		arriving = append(arriving, nft.Of(nft.In.Named(device), nft.Goto("from_client")))
	}
	fromClient := []nft.Rule{
		nft.Of(untracked, nft.Accept), // for a client, or for another site
		nft.Of(nft.Mark.Is(nft.Native(markReturned)...), nft.Accept),
	}
	for _, own := range r.settings.AllowPrivate { // which lie behind this uplink alone
		if r.family.Has(own.Addr()) && !Blocks(r.settings) {
			fromClient = append(fromClient, nft.Of(r.Dst.Within(own), nft.Accept))
		}
	}
	share := r.Src.And(linkstate.ShareBits(r.family, linkstate.Shares-1))
	return nft.Table{TableID: r.id, Sets: sets, Chains: []nft.Chain{
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeSteering, Rules: arriving},
		{Name: "from_client", Rules: append(fromClient, nft.Of(nft.Mapped(mapShares, share), nft.SetMark, nft.Notrack))},
	}}
}
