package exit

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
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

// ways is an exit's role. A reply takes the line that its flow came by, if that is
// sound and on the client's island. Any other takes the best path to the client's router.
type ways struct {
	tunnels
	id      nft.TableID
	islands map[addr.NodeID]addr.NodeID
	// lines holds the sites of each island whose line to this exit is sound.
	lines map[addr.NodeID][]netip.Addr

	sites, known elements
	open         map[addr.MAC]elements
}

func newWays(t tunnels, uplink string) *ways {
	t.devices, t.priority = []string{uplink}, wayPriority
	return &ways{tunnels: t, id: nft.TableID{Family: t.TableFamily, Name: "smesh_exit"}, open: map[addr.MAC]elements{}}
}

func (w *ways) follow(change linkstate.Change) {
	clients := change.Clients
	if nodesChanged(change) && w.followSites() {
		clients = slices.AppendSeq(slices.Clip(clients), w.view.Clients())
	}
	// An address may have passed from one client to another, so all go before any comes.
	for _, mac := range clients {
		w.open[mac].replace(w.kernel, w.id, setOpen, nil)
		delete(w.open, mac)
	}
	for _, mac := range clients {
		if lease, ok := w.view.Lease(mac); ok && (w.family == addr.IPv4 || w.plan.HasSubnet(lease.Subnet)) {
			open, client := elements{}, lease.Address
			if w.family == addr.IPv6 {
				client = w.plan.Network(lease.Subnet).Addr()
			}
			for _, site := range w.lines[w.islands[lease.Router.ID]] {
				open[string(nft.Key(client.AsSlice(), markOf(site)))] = nil
			}
			w.open[mac] = w.open[mac].replace(w.kernel, w.id, setOpen, open)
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
	w.set(all)
	w.kernel.SetTable(w.table())
	if w.wraps() {
		w.sites = w.sites.replace(w.kernel, w.id, mapSites, sites)
		w.known = w.known.replace(w.kernel, w.id, setKnown, known)
	}
	same := maps.Equal(islands, w.islands) && maps.EqualFunc(lines, w.lines, slices.Equal)
	w.islands, w.lines = islands, lines
	return !same
}

// portKey names a client's port in what it sends, and in what it is sent. Of an IPv6 address it
// takes the 4 bytes that end the /64, because nft(8) cannot load a rule with a longer key.
func (w *ways) portKey() (from, to []nft.Field, types []nftables.SetDatatype) {
	subnet := func(address uint32) nft.Field {
		return nft.Payload(expr.PayloadBaseNetworkHeader, address+4, 4).Untyped()
	}
	const atSource, atDestination = 8, 24
	return []nft.Field{nft.Protocol, addr.Pick(w.family, nft.Src, subnet(atSource)), nft.SrcPort},
		[]nft.Field{nft.Protocol, addr.Pick(w.family, nft.Dst, subnet(atDestination)), nft.DstPort},
		[]nftables.SetDatatype{nftables.TypeInetProto, addr.Pick(w.family, nftables.TypeIPAddr, nftables.TypeMark), nftables.TypeInetService}
}

func (w *ways) table() nft.Table {
	from, to, port := w.portKey()
	var note, find, keep []nft.Rule
	for _, number := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
		protocol := nft.Protocol.Is(number)
		// An entry keeps its first mark, so it is written anew: once a second, and when the site changes.
		note = append(note, nft.Of(protocol, nft.Once(setNoted, append(from, nft.Mark)...), nft.ForgetMark(mapWays, from...), nft.RememberMark(mapWays, wayTimeout, from...)))
		find = append(find, nft.Of(nft.In.Named(w.devices[0]), protocol, nft.Mapped(mapWays, to...), nft.SetMark, nft.Goto("known")))
		keep = append(keep, nft.Of(protocol, nft.RememberMark(mapWays, wayTimeout, to...)))
	}
	sets := []nftables.Set{
		{Name: setOpen, KeyType: nftables.MustConcatSetType(w.Address, nftables.TypeMark)},
		{Name: mapWays, KeyType: nftables.MustConcatSetType(port...), IsMap: true, DataType: nftables.TypeMark, Dynamic: true, HasTimeout: true, Size: maxWays},
		{Name: setNoted, KeyType: nftables.MustConcatSetType(append(port, nftables.TypeMark)...), Dynamic: true, HasTimeout: true, Timeout: time.Second, Size: maxWays},
	}
	bySite := nft.Mark.Masked(nft.Native(^uint32(gatewayBits)), nft.Native(markGateway))
	arriving := []nft.Rule{nft.Of(nft.In.Named(kernel.TunnelDevice), bySite, nft.Goto("note"))}
	if w.wraps() {
		sets = append(sets, nftables.Set{Name: mapSites, KeyType: w.Address, IsMap: true, DataType: nftables.TypeMark}, nftables.Set{Name: setKnown, KeyType: w.Address})
		arriving = append(arriving,
			nft.Of(tunnelled, nft.Mapped(mapSites, w.Src), nft.SetMark, nft.Accept),
			// A site may hear of this exit before the exit can ask it which flows began there.
			nft.Of(tunnelled, nft.In.Named(kernel.WireDevice), nft.NotMember(setKnown, w.Src), nft.Drop),
		)
	}
	return nft.Table{TableID: w.id, Lasting: true, Sets: sets, Chains: []nft.Chain{
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeSteering, Rules: arriving},
		{Name: "note", Rules: append([]nft.Rule{nft.Of(untracked, nft.Accept)}, note...)},
		{Name: "replies", Hook: nftables.ChainHookPrerouting, Priority: afterReverse, Rules: find},
		{Name: "known", Rules: append([]nft.Rule{nft.Of(nft.NotMember(setOpen, w.DstClient, nft.Mark), nft.Marked(0), nft.Accept)}, keep...)},
	}}
}
