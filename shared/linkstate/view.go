package linkstate

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// Peer is one node of the mesh, as its records and the paths describe it.
// Callers only read it.
type Peer struct {
	ID addr.NodeID
	wire.Node
	Links []wire.Link
	// Gateway is nil on other nodes.
	Gateway *wire.Gateway
	Load    wire.Load
	Search  wire.Search
	Policy  []byte
	// Catalogues says what its clients offer by DNS-SD.
	Catalogues   []wire.Catalogue
	Inlets       wire.Inlets
	AccessPoints []wire.AccessPoint

	Reachable bool
	// Since is when Reachable last changed.
	Since time.Time
	Path

	clients []addr.MAC // those that it has a claim on
	history history
	visit   visit
}

// CarriesClients is false for a relay, which knows only nodes.
func (p *Peer) CarriesClients() bool { return p.Mode != wire.NoAccess || p.Gateway != nil }

// Claim is one router's record of a client.
type Claim struct {
	Router *Peer
	*wire.Client
}

// View is the mesh as one node knows it. Nodes that have become unreachable
// stay in it for a while, so that the leases they held are still known.
type View struct {
	self   *Peer
	peers  map[addr.NodeID]*Peer
	sorted []*Peer
	claims map[addr.MAC][]Claim
	blocks map[netip.Addr][]addr.MAC // the clients with a claim in each /29, once a claim
	behind map[addr.MAC][]addr.MAC   // the clients behind each station, once a claim
	// subnets lists the clients with a claim on each /64, once a claim.
	subnets map[addr.Subnet][]addr.MAC
	// named lists them by host name, likewise.
	named   map[addr.HostName][]addr.MAC
	plan    addr.Plan
	banned  map[addr.NodeID]bool
	blocked map[addr.MAC]bool
	stale   bool // the paths need computing

	onlyExits bool
	lag       time.Duration
}

// Change lists what a Flush changed.
type Change struct {
	// Topology says that paths were computed anew.
	Topology bool
	// Nodes have come, gone, or changed a record other than links and clients.
	// A node that has been forgotten is listed, and is no longer in the view.
	Nodes []addr.NodeID
	// Clients have a claim that changed, or whose router is among those that
	// came, went or changed address.
	Clients []addr.MAC
}

// Empty reports that nothing changed.
func (c Change) Empty() bool { return !c.Topology && len(c.Nodes) == 0 && len(c.Clients) == 0 }

func (c Change) compact() Change {
	slices.Sort(c.Nodes)
	sorted.InPlace(c.Clients, addr.MAC.Compare)
	return Change{c.Topology, slices.Compact(c.Nodes), slices.Compact(c.Clients)}
}

// Self returns this node.
func (v *View) Self() *Peer { return v.self }

// Peer returns a node, reachable or not, or nil if it is unknown.
func (v *View) Peer(id addr.NodeID) *Peer { return v.peers[id] }

// Banned reports whether a node has been shut out.
func (v *View) Banned(id addr.NodeID) bool { return v.banned[id] }

// Near reports that a router is of this one's mode, and may have the same clients in range.
func (v *View) Near(p *Peer) bool {
	const nearHops = 2
	return p.Mode == v.Self().Mode && p.Hops <= nearHops && !p.CrossesInternet
}

// Known yields every node, reachable or not, in the order of their IDs.
func (v *View) Known() iter.Seq[*Peer] { return slices.Values(v.sorted) }

// Reachable yields the reachable nodes, this one too, in the order of their IDs.
func (v *View) Reachable() iter.Seq[*Peer] {
	return func(yield func(*Peer) bool) {
		for _, p := range v.sorted {
			if p.Reachable && !yield(p) {
				return
			}
		}
	}
}

// Lacking returns the reachable nodes whose programs are too old for a feature.
func (v *View) Lacking(feature wire.Features) []*Peer {
	var old []*Peer
	for p := range v.Reachable() {
		if !p.Features.Has(feature) {
			old = append(old, p)
		}
	}
	return old
}

// Claims returns all claims on a client, from unreachable routers too.
func (v *View) Claims(mac addr.MAC) []Claim { return v.claims[mac] }

// Clients yields every client that has a claim, in no order.
func (v *View) Clients() iter.Seq[addr.MAC] { return maps.Keys(v.claims) }

// ClientCount returns how many clients have a claim.
func (v *View) ClientCount() int { return len(v.claims) }

// Name returns a node's name, or its ID if that is all we know. No node has none.
func (v *View) Name(id addr.NodeID) string {
	if id == 0 {
		return ""
	}
	if p := v.peers[id]; p != nil && p.Name != "" {
		return p.Name
	}
	return id.String()
}

func byID(p *Peer, id addr.NodeID) int { return cmp.Compare(p.ID, id) }

func (v *View) origin(now time.Time, id addr.NodeID) *Peer {
	p := v.peers[id]
	if p == nil {
		p = &Peer{ID: id, Since: now}
		v.peers[id] = p
		at, _ := slices.BinarySearchFunc(v.sorted, id, byID)
		v.sorted = slices.Insert(v.sorted, at, p)
	}
	return p
}

// index brings the view in step with one slot's new content.
func (m *Machine) index(p *Peer, slot wire.Slot, old, record *wire.Record) {
	switch {
	case slot >= firstClientSlot:
		m.indexClient(p, old.Client, record.Client)
		return
	case slot >= firstLinkSlot:
		m.indexLinks(p, old.Links, record.Links)
		return
	case slot == nodeSlot:
		before := p.Node
		if p.Node = orZero(record.Node); !m.cfg.Plan.IsNode(p.Address) {
			p.Node = wire.Node{Name: p.Name} // of a mesh with another prefix
		}
		if p.Address != before.Address || p.Mode != before.Mode {
			m.view.stale = true
			m.touchClients(p)
		}
	case slot == gatewaySlot:
		wasExit := p.IsExit()
		p.Gateway = record.Gateway
		m.view.stale = m.view.stale || p.IsExit() != wasExit
	case slot == loadSlot:
		load := orZero(record.Load)
		if load.Congested != p.Load.Congested { // it changes what the wired links cost
			m.linksStale, m.view.stale = true, true
		}
		p.Load = load
	case slot == searchSlot:
		p.Search = orZero(record.Search)
	case slot == policySlot:
		p.Policy = record.Policy
	case slot == cataloguesSlot:
		p.Catalogues = orZero(record.Catalogues).All
	case slot == inletsSlot:
		p.Inlets = orZero(record.Inlets)
	case slot == accessPointsSlot:
		p.AccessPoints = orZero(record.AccessPoints).All
	}
	m.change.Nodes = append(m.change.Nodes, p.ID)
}

func (m *Machine) indexLinks(p *Peer, old, links []wire.Link) {
	for _, l := range old {
		if at := linkTo(p.Links, l.To); at >= 0 {
			p.Links = slices.Delete(p.Links, at, at+1)
		}
		if at := linkTo(links, l.To); at < 0 || links[at].Suspect && !l.Suspect {
			m.doubt(l.To)
			m.hurryChecks()
		}
	}
	p.Links = append(p.Links, links...)
	m.view.stale = true
	m.backlog.hubsStale = m.backlog.hubsStale || m.adjacency(p.ID) != nil
}

func linkTo(links []wire.Link, id addr.NodeID) int {
	return slices.IndexFunc(links, func(l wire.Link) bool { return l.To == id })
}

func orZero[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}
