package exit

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
)

const (
	mapSites = "sites" // a site's node address to its mark
	setKnown = "known" // the reachable nodes
	mapWays  = "ways"  // a client's port to the mark of the site that it last sent through
	setNoted = "noted" // those pairs that have just been written to mapWays
	setOpen  = "open"  // each client with the marks of the sites that lead to it

	// wayTimeout is the time for which a router remembers a flow's site.
	wayTimeout = 2 * time.Minute
	maxWays    = 1 << 18

	// afterReverse sees a reply with its translation undone.
	afterReverse nftables.ChainPriority = -90
	// wayPriority comes before the routes to clients.
	wayPriority = dataplane.MeshPriority - 2
)

var waysTable = nft.TableID{Family: nftables.TableFamilyIPv4, Name: "smesh_exit"}

// ways is an exit's role. A reply takes the line that its flow came by, if that is
// sound and on the client's island. Any other takes the best path to the client's router.
type ways struct {
	tunnels
	view    *linkstate.View
	islands map[addr.NodeID]addr.NodeID
	// lines holds the sites of each island whose line to this exit is sound.
	lines map[addr.NodeID][]netip.Addr

	sites, known elements
	open         map[addr.MAC]elements
}

func newWays(k *kernel.Kernel, view *linkstate.View, uplink string) *ways {
	return &ways{tunnels: tunnels{kernel: k, devices: []string{uplink}, priority: wayPriority}, view: view, open: map[addr.MAC]elements{}}
}

func (w *ways) Follow(change linkstate.Change) {
	clients := change.Clients
	if nodesChanged(change) && w.followSites() {
		clients = slices.AppendSeq(slices.Clip(clients), w.view.Clients())
	}
	// An address may have passed from one client to another, so all go before any comes.
	for _, mac := range clients {
		w.open[mac].replace(w.kernel, waysTable, setOpen, nil)
		delete(w.open, mac)
	}
	for _, mac := range clients {
		if lease, ok := w.view.Lease(mac); ok {
			open := elements{}
			for _, site := range w.lines[w.islands[lease.Router.ID]] {
				open[string(nft.Key(lease.Address.AsSlice(), markOf(site)))] = nil
			}
			w.open[mac] = w.open[mac].replace(w.kernel, waysTable, setOpen, open)
		}
	}
}

// followSites reports whether any client's lines may have changed.
func (w *ways) followSites() bool {
	islands, lines, sites := w.view.Islands(), map[addr.NodeID][]netip.Addr{}, elements{}
	var all []netip.Addr
	known := elements{}
	for p := range w.view.Reachable() {
		if known[string(p.Address.AsSlice())] = nil; !p.IsSite() {
			continue
		}
		all, sites[string(p.Address.AsSlice())] = append(all, p.Address), markOf(p.Address)
		if linkstate.Lined(p, w.view.Self()) {
			lines[islands[p.ID]] = append(lines[islands[p.ID]], p.Address)
		}
	}
	w.set(w.view.Self().Address, all)
	w.kernel.SetTable(w.table())
	w.sites = w.sites.replace(w.kernel, waysTable, mapSites, sites)
	w.known = w.known.replace(w.kernel, waysTable, setKnown, known)
	same := maps.Equal(islands, w.islands) && maps.EqualFunc(lines, w.lines, slices.Equal)
	w.islands, w.lines = islands, lines
	return !same
}

func (w *ways) table() nft.Table {
	from, to := []nft.Field{nft.Src, nft.Protocol, nft.SrcPort}, []nft.Field{nft.Dst, nft.Protocol, nft.DstPort}
	var note, find, keep []nft.Rule
	for _, number := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
		protocol := nft.Protocol.Is(number)
		// An entry keeps its first mark, so it is written anew: once a second, and when the site changes.
		note = append(note, nft.Of(protocol, nft.Once(setNoted, append(from, nft.Mark)...), nft.ForgetMark(mapWays, from...), nft.RememberMark(mapWays, wayTimeout, from...)))
		find = append(find, nft.Of(nft.In.Named(w.devices[0]), protocol, nft.Mapped(mapWays, to...), nft.SetMark, nft.Goto("known")))
		keep = append(keep, nft.Of(protocol, nft.RememberMark(mapWays, wayTimeout, to...)))
	}
	address, port := nftables.TypeIPAddr, []nftables.SetDatatype{nftables.TypeIPAddr, nftables.TypeInetProto, nftables.TypeInetService}
	bySite := nft.Mark.Masked(nft.Native(^uint32(gatewayBits)), nft.Native(markGateway))
	return nft.Table{
		TableID: waysTable, Lasting: true,
		Sets: []nftables.Set{
			{Name: mapSites, KeyType: address, IsMap: true, DataType: nftables.TypeMark},
			{Name: setKnown, KeyType: address},
			{Name: setOpen, KeyType: nftables.MustConcatSetType(address, nftables.TypeMark)},
			{Name: mapWays, KeyType: nftables.MustConcatSetType(port...), IsMap: true, DataType: nftables.TypeMark, Dynamic: true, HasTimeout: true, Size: maxWays},
			{Name: setNoted, KeyType: nftables.MustConcatSetType(append(port, nftables.TypeMark)...), Dynamic: true, HasTimeout: true, Timeout: time.Second, Size: maxWays},
		},
		Chains: []nft.Chain{
			{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeSteering, Rules: []nft.Rule{
				nft.Of(nft.In.Named(kernel.TunnelDevice), bySite, nft.Goto("note")),
				// A site may hear of this exit before the exit can ask it which flows began there.
				nft.Of(tunnelled, nft.In.Named(kernel.WireDevice), nft.NotMember(setKnown, nft.Src), nft.Drop),
				nft.Of(tunnelled, nft.Mapped(mapSites, nft.Src), nft.SetMark),
			}},
			{Name: "note", Rules: append([]nft.Rule{nft.Of(untracked, nft.Accept)}, note...)},
			{Name: "replies", Hook: nftables.ChainHookPrerouting, Priority: afterReverse, Rules: find},
			{Name: "known", Rules: append([]nft.Rule{nft.Of(nft.NotMember(setOpen, nft.Dst, nft.Mark), nft.Marked(0), nft.Accept)}, keep...)},
		},
	}
}
