package dataplane

import (
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel/nft"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// This file keeps networks apart. The routers at both ends judge each packet, and each
// goes by the port on its own side, which no client can forge and no late claim can
// misstate. So the rules hold while either of the two is right about the other end.

// These hold a port's name with a client's address.
const (
	setNatives  = "natives"  // it is of the port's network
	setPeers    = "peers"    // both may open connections
	setReached  = "reached"  // only the port's clients may
	setReaching = "reaching" // only it may
)

// networks is what the settings say of them.
type networks struct {
	// apart is false where all clients are alike. oneWay says that some may only answer others.
	apart, oneWay bool
	reaches       func(from, to string) bool
}

func newNetworks(s config.Settings) networks {
	n := networks{apart: s.Access.Serves() && (len(s.Access.Networks) > 0 || s.ReachDigest() != 0), reaches: s.Reaches}
	for _, from := range s.Networks {
		n.oneWay = n.oneWay || n.apart && slices.ContainsFunc(from.Reach, func(to string) bool { return !s.Reaches(to, from.Name) })
	}
	return n
}

// OneWay reports that this router has openings to remember.
func (p *Plane) OneWay() bool { return p.networks.oneWay }

func (p *Plane) isolates(port Port) bool { return !p.networks.reaches(port.Network, port.Network) }

// noticeNetworks has a router whose settings know of none keep to the rules too, from the first client of one.
// One that knows only some clients cannot wait for that, and must hold back what is for the others.
func (p *Plane) noticeNetworks(change linkstate.Change) {
	named := func(mac addr.MAC) bool {
		lease, leased := p.view.Lease(mac)
		return leased && lease.Network != ""
	}
	if p.networks.apart || !p.serves() {
		return
	}
	strict := false
	if p.partial && (change.Topology || len(change.Nodes) > 0) {
		for peer := range p.view.Known() {
			strict = strict || p.access.Isolate || peer.Reach != 0
		}
	}
	if !strict && !slices.ContainsFunc(change.Clients, named) {
		return
	}
	p.networks.apart = true
	for _, f := range p.families {
		p.setNetworksTable(f)
		for a := range f.holders {
			if lease, held := p.view.Holder(a); held {
				p.relate(f, a, lease.Client)
			}
		}
	}
}

// relate sorts the holder of an address into each port's sets, or takes it out of all.
func (p *Plane) relate(f *family, a netip.Addr, holder *wire.Client) {
	if !p.networks.apart {
		return
	}
	held := holder != nil
	p.setMember(f.networks, setClients, a.AsSlice(), held)
	for _, port := range p.ports {
		for _, name := range port.names() {
			p.setMember(f.networks, setNatives, nft.Key(nft.Name(name), a.AsSlice()), held && holder.Network == port.Network)
		}
		key := nft.Key(nft.Name(port.Device), a.AsSlice())
		out, in := held && p.networks.reaches(port.Network, holder.Network), held && p.networks.reaches(holder.Network, port.Network)
		p.setMember(f.networks, setPeers, key, out && in)
		p.setMember(f.networks, setReached, key, out && !in)
		p.setMember(f.networks, setReaching, key, in && !out)
	}
}

func (p *Plane) setNetworksTable(f *family) {
	if !p.networks.apart {
		return
	}
	sets := []nftables.Set{{Name: setClients, KeyType: f.Address}, share(setStrangers, time.Second/20)}
	for _, name := range []string{setNatives, setPeers, setReached, setReaching} {
		sets = append(sets, nftables.Set{Name: name, KeyType: nftables.MustConcatSetType(nftables.TypeIFName, f.Address)})
	}
	between := func(port, other nft.Field, opens, answers string) []nft.Rule {
		return []nft.Rule{
			nft.Of(nft.Member(setPeers, port, other), nft.Return),
			nft.Of(nft.Member(opens, port, other), nft.Goto("opening")),
			nft.Of(nft.Member(answers, port, other), nft.Goto("answering")),
			nft.Of(nft.Member(setClients, other), nft.Drop),
		}
	}
	fromPort := nft.Goto("from_port")
	chains := []nft.Chain{
		{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: beforeRaw - 1, Rules: append(p.onPorts(nft.In, fromPort), p.beneathPorts(fromPort)...)},
		{Name: "from_port", Rules: []nft.Rule{
			nft.Of(nft.NotMember(setNatives, nft.In, f.SrcClient), nft.Member(setClients, f.SrcClient), nft.Goto("misplaced")),
			nft.Of(nft.Member(setPublics, f.Dst), nft.Goto("hairpin")),
		}},
		{Name: "misplaced", Rules: []nft.Rule{showStranger, nft.Drop}},
		// It comes before the copy for a second router is made.
		{Name: "forward", Hook: nftables.ChainHookForward, Priority: beforeFilter - 1, Rules: append(
			p.onPorts(nft.In, f.Dst.Within(f.Prefix), nft.Jump("sent")), p.onPorts(nft.Out, f.Src.Within(f.Prefix), nft.Jump("delivered"))...)},
		{Name: "sent", Rules: append(between(nft.In, f.DstClient, setReached, setReaching), p.onlyToHosts(f)...)},
		{Name: "delivered", Rules: between(nft.Out, f.SrcClient, setReaching, setReached)},
		f.hairpinChain(),
	}
	p.kernel.SetTable(nft.Table{
		TableID: f.networks, Lasting: true,
		Sets: slices.Concat(sets, f.openingSets(), f.inletSets()), Chains: append(chains, f.openingChains()...),
	})
}

// onlyToHosts drops what may be for a client whose claim has reached a gateway, and not yet us.
func (p *Plane) onlyToHosts(f *family) []nft.Rule {
	hosts := []netip.Prefix{f.Nodes}
	for peer := range p.view.Known() {
		if g := peer.Gateway; g != nil && f.is4() {
			if hosts = append(append(hosts, g.Uplink.Masked()), g.Reserved...); peer.Inlets.OpensPrefix && !p.partial {
				return nil
			}
		}
	}
	var rules []nft.Rule
	for _, prefix := range hosts {
		if prefix.Overlaps(f.Prefix) {
			rules = append(rules, nft.Of(f.Dst.Within(prefix), nft.Return))
		}
	}
	return append(rules, nft.Drop)
}
