package linkstate

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// An exit is a gateway that owns all new connections. While one is in reach the
// other gateways, the sites, only relay to it, each over its line: its own link
// to the exit. Routers thus choose among lines as they otherwise do among owners.

// Shares is the number of classes of address that the exits take in turn. A
// client's exit thus stays the same wherever it roams.
const Shares = 256

// ShareBits returns an address with only the bits that make it one of a share:
// the lowest that differ between leases.
func ShareBits(f addr.Family, share int) []byte {
	if f == addr.IPv6 {
		return []byte{addr.SubnetBits/8 - 1: byte(share), 15: 0}
	}
	return addr.Add(f.Unspecified(), uint32(share)<<hostBits).AsSlice()
}

const hostBits = 32 - addr.BlockBits

// ExitOf returns the one of some Exits that has the share of an IPv4 address.
func ExitOf(exits []*Peer, client netip.Addr) *Peer {
	return exits[int(addr.Uint32(client)>>hostBits%Shares)%len(exits)]
}

// IsExit reports whether the node is an exit.
func (p *Peer) IsExit() bool { return p.Gateway != nil && p.Gateway.Exit }

// IsSite reports whether the node is a gateway and no exit.
func (p *Peer) IsSite() bool { return p.Gateway != nil && !p.Gateway.Exit }

// OnlyExits reports whether this node has uplink.without_exit set to block.
func (v *View) OnlyExits() bool { return v.onlyExits }

// Barred reports whether a gateway must be sent no client's packet, because it
// might let one out from a site's own address.
func (v *View) Barred(p *Peer) bool { return v.onlyExits && p.IsSite() && !p.Gateway.Blocks }

// Exits returns the exits that share the new connections, in the order of their IDs.
// A suspect one counts while there is no other, and a failing one only if no site may stand in.
func (v *View) Exits() []*Peer {
	var exits []*Peer
	for p := range v.Reachable() {
		if p.IsExit() && (p.passes() || v.onlyExits) {
			exits = append(exits, p)
		}
	}
	return best(exits, func(a, b *Peer) int {
		return cmp.Or(TrueFirst(a.passes(), b.passes()), TrueFirst(!a.Suspect, !b.Suspect))
	})
}

func (p *Peer) passes() bool { return p.Gateway.Healthy && p.Gateway.Fault.Harm() < wire.NoPassage }

// Outlets returns the gateways to which this node may send its clients' packets,
// nearest first and suspect last.
func (v *View) Outlets() []*Peer {
	exits := v.Exits()
	if len(exits) == 0 {
		return slices.DeleteFunc(v.Anycast(), func(p *Peer) bool { return v.onlyExits || p.Gateway.Blocks })
	}
	outlets := slices.Clone(exits)
	for p := range v.Reachable() {
		if v.relays(p) && !p.CrossesInternet {
			outlets = append(outlets, p)
		}
	}
	// A site whose line is silent still comes before a distant exit, since it knows each client's.
	lined := func(p *Peer) bool { return !p.CrossesInternet && (p.IsExit() || hasLines(p, exits)) }
	outlets = best(outlets, func(a, b *Peer) int {
		return cmp.Or(TrueFirst(!a.Suspect, !b.Suspect), TrueFirst(lined(a), lined(b)), TrueFirst(!a.CrossesInternet, !b.CrossesInternet))
	})
	sorted.InPlace(outlets, func(a, b *Peer) int { return cmp.Compare(a.Cost, b.Cost) })
	return outlets
}

func (v *View) relays(p *Peer) bool {
	return p.IsSite() && p.Features.Has(wire.FeatureExits) && !v.Barred(p) && p.Gateway.Fault.Harm() != wire.NoPassage
}

// best returns the peers that tie for the first place.
func best(peers []*Peer, order func(a, b *Peer) int) []*Peer {
	if len(peers) == 0 {
		return nil
	}
	first := slices.MinFunc(peers, order)
	return slices.DeleteFunc(peers, func(p *Peer) bool { return order(first, p) != 0 })
}

func hasLines(site *Peer, exits []*Peer) bool {
	return !slices.ContainsFunc(exits, func(exit *Peer) bool { return !Lined(site, exit) })
}

// Lined reports whether two gateways have a link over the Internet that neither calls a last resort.
func Lined(a, b *Peer) bool {
	sound := func(from, to *Peer) bool {
		at := linkTo(from.Links, to.ID)
		return at >= 0 && from.Links[at].Internet && from.Links[at].Cost < lastResort
	}
	return sound(a, b) && sound(b, a)
}

// keepToLines sends what passes between a site and an exit over the site's own
// line, however slow or full that is: a router has chosen it. The next hop is then
// the destination, so no loop arises with nodes that go by the costs alone.
func (m *Machine) keepToLines() {
	self := m.view.self
	for _, a := range m.adjacent {
		if far := m.view.peers[a.link.Node]; far != nil && far.visit.done && (self.IsExit() || far.IsExit()) && Lined(self, far) {
			far.visit.Path = Path{FirstHop: a.link.Hop}.extend(self, far, self.Links[linkTo(self.Links, far.ID)], far.Links[linkTo(far.Links, self.ID)])
		}
	}
}

// probeTerms returns the time that a probe takes out of a link's allowance, and the longest
// pause in its traffic that draws none. On a line a probe costs no airtime, and the
// jitter of LTE must not leave the link unwatched at the moment of a cut.
func (m *Machine) probeTerms(n *neighbour) (price, quiet time.Duration) {
	if far := m.view.peers[n.Node]; n.kind == Internet && (m.view.self.IsExit() || far != nil && far.IsExit()) {
		return probePause / 8, m.cfg.ProbeInterval * 3 / 2
	}
	return probePause, maxQuiet * m.cfg.ProbeInterval
}

// Islands numbers the reachable nodes. Those that are joined without the Internet,
// and without a suspect link, have the same number.
func (v *View) Islands() map[addr.NodeID]addr.NodeID {
	islands := map[addr.NodeID]addr.NodeID{}
	local := func(l wire.Link) bool { return !l.Internet && !l.Suspect }
	var join func(p *Peer, island addr.NodeID)
	join = func(p *Peer, island addr.NodeID) {
		islands[p.ID] = island
		for _, l := range p.Links {
			if far := v.peers[l.To]; far != nil && islands[l.To] == 0 && local(l) {
				if back := linkTo(far.Links, p.ID); back >= 0 && local(far.Links[back]) {
					join(far, island)
				}
			}
		}
	}
	for p := range v.Reachable() {
		if islands[p.ID] == 0 {
			join(p, p.ID)
		}
	}
	return islands
}

// LineOf returns the site by whose line a router's clients reach the exits while
// none is congested, or nil. It computes that router's paths.
func (m *Machine) LineOf(router *Peer) *Peer {
	exits := m.view.Exits()
	if len(exits) == 0 {
		return nil
	}
	m.explore(router)
	var line *Peer
	for p := range m.view.Reachable() {
		if p.IsSite() && p.visit.done && !p.visit.CrossesInternet && hasLines(p, exits) && (line == nil || p.visit.Cost < line.visit.Cost) {
			line = p
		}
	}
	return line
}
