package dataplane

import (
	"errors"
	"net/netip"
	"time"

	"github.com/google/nftables"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
	"smesh/shared/wire"
)

// This file lets answers through where reach is one-way. Routers track no connections.
// They note each opening in a set, which unlike conntrack's state can follow a client
// to its next router.

// Each key starts with the address that opened, and the one that was reached.
const (
	setContacts  = "contacts"  // for ICMP, and fragments
	setServices  = "services"  // with the TCP port that was reached, so all connections to it share one entry
	setDatagrams = "datagrams" // with both UDP ports

	// setUnrecorded holds the clients whose openings were lost with their last router.
	setUnrecorded = "unrecorded"

	serviceTimeout = 24 * time.Hour
	// maxHandedOver bounds the openings of one set that follow a client.
	maxHandedOver = 512
)

var openingSets = []string{setServices, setDatagrams, setContacts}

func (f *family) openingSets() []nftables.Set {
	noted := func(name string, timeout time.Duration, ports int) nftables.Set {
		key := []nftables.SetDatatype{f.Address, f.Address, nftables.TypeInetService, nftables.TypeInetService}[:2+ports]
		return nftables.Set{Name: name, KeyType: nftables.MustConcatSetType(key...), Dynamic: true, HasTimeout: true, Timeout: timeout, Size: maxRemembered}
	}
	return []nftables.Set{
		noted(setContacts, flowTimeout, 0), noted(setServices, serviceTimeout, 1), noted(setDatagrams, flowTimeout, 2), f.recent(setUnrecorded, flowTimeout),
	}
}

func (f *family) openingChains() []nft.Chain {
	const syn, ack = 0x02, 0x10
	service, datagram := []nft.Field{f.Dst, f.Src, nft.SrcPort}, []nft.Field{f.Dst, f.Src, nft.DstPort, nft.SrcPort}
	continues, contacted := nft.Of(tcp, nft.TCPFlags.And([]byte{syn | ack}).IsNot(syn)), nft.Member(setContacts, f.Dst, f.Src)
	answering := []nft.Rule{
		nft.Of(f.LaterFragment, contacted, nft.Return),
		nft.Of(f.LaterFragment, nft.Drop),
		nft.Of(continues, nft.Member(setUnrecorded, f.SrcClient), nft.Note(setServices, service...)),
		nft.Of(continues, nft.Member(setUnrecorded, f.DstClient), nft.Note(setServices, service...)),
		nft.Of(continues, nft.Member(setServices, service...), nft.Note(setServices, service...), nft.Return),
		nft.Of(udp, nft.Member(setDatagrams, datagram...), nft.Note(setDatagrams, datagram...), nft.Note(setContacts, f.Dst, f.Src), nft.Return),
	}
	opened := []nft.Field{f.Src, f.Dst, nft.DstPort}
	// The echo reply, and the errors.
	for _, kind := range addr.Pick(f.Family, []byte{0, 3, 11, 12}, []byte{129, 1, 2, 3, 4}) {
		answering = append(answering, nft.Of(f.ICMP, nft.ICMPType.Is(kind), contacted, nft.Return))
	}
	return []nft.Chain{
		{Name: "opening", Rules: []nft.Rule{
			nft.Note(setContacts, f.Src, f.Dst),
			nft.Of(f.LaterFragment, nft.Return),
			// Only a SYN counts, or a connection would outlive the right by which its other end opened it.
			nft.Of(nft.Opens(), nft.Note(setServices, opened...)),
			nft.Of(tcp, nft.Member(setUnrecorded, f.SrcClient), nft.Note(setServices, opened...)),
			nft.Of(tcp, nft.Member(setUnrecorded, f.DstClient), nft.Note(setServices, opened...)),
			nft.Of(tcp, nft.NotMember(setServices, opened...), nft.Drop),
			nft.Of(udp, nft.Note(setDatagrams, f.Src, f.Dst, nft.SrcPort, nft.DstPort)),
		}},
		{Name: "answering", Rules: append(answering, nft.Drop)},
	}
}

// Openings reads from the kernel those that have one of the clients at either end.
func (p *Plane) Openings(clients []addr.MAC) map[addr.MAC][]wire.Opening {
	found := map[addr.MAC][]wire.Opening{}
	for _, f := range p.families {
		for _, set := range openingSets {
			elements, _ := p.kernel.Elements(f.networks, set) // without the set there are none
			for _, mac := range clients {
				held, left := addr.Held(f.leases[mac]), maxHandedOver
				for _, e := range elements {
					if left > 0 && f.concerns(e.Key, held) {
						found[mac] = append(found[mac], wire.Opening{IPv6: f.is6(), Set: set, Key: e.Key})
						left--
					}
				}
			}
		}
	}
	return found
}

func (f *family) concerns(key []byte, held netip.Prefix) bool {
	return held.Contains(f.Family.Read(key)) || held.Contains(f.Family.Read(key[f.Family.Size():]))
}

// Reopen takes openings from a client's last router. Each gets its set's whole timeout: a packet
// would renew a shorter one beyond itself, and nft(8) could not load its own listing.
func (p *Plane) Reopen(openings []wire.Opening) (err error) {
	for _, f := range p.families {
		for _, set := range openingSets {
			var elements []nftables.SetElement
			for _, o := range openings {
				if o.IPv6 == f.is6() && o.Set == set {
					elements = append(elements, nftables.SetElement{Key: o.Key})
				}
			}
			err = errors.Join(err, p.kernel.Note(f.networks, set, elements...))
		}
	}
	return err
}

// PresumeOpen is for a client whose last router cannot tell its openings. For a while,
// TCP segments that open nothing are taken to belong to one.
func (p *Plane) PresumeOpen(client addr.MAC) (err error) {
	for _, f := range p.families {
		if a, ok := f.leases[client]; ok {
			err = errors.Join(err, p.kernel.Note(f.networks, setUnrecorded, nftables.SetElement{Key: a.AsSlice()}))
		}
	}
	return err
}
