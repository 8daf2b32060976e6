package ownership

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

const (
	// maxHeirs is how many of the nearest gateways are told of this one's downloads.
	maxHeirs = 2
	// tellPause gathers a busy client's connections into few messages.
	tellPause = 250 * time.Millisecond
)

// downloads tells the heirs which connections receive data.
type downloads struct {
	node    Node
	channel wire.Channel
	heirs   func() []*linkstate.Peer
	timer   *loop.Timer
	told    time.Time
	untold  map[netip.Addr][]owner.Claim
}

func (d *downloads) add(now time.Time, f owner.Flow) {
	if d.untold == nil {
		d.untold = map[netip.Addr][]owner.Claim{}
		d.timer.Set(now.Add(max(0, tellPause-now.Sub(d.told))))
	}
	client := owner.ClientOf(f.Client)
	d.untold[client] = append(d.untold[client], owner.Claim{Flow: f, Replied: true})
}

// heirs returns the nearest gateways that would take this one's clients.
func (s *Service) heirs() []*linkstate.Peer {
	view := s.node.View()
	others := view.Anycast()
	if s.space.Family == addr.IPv6 {
		others = slices.SortedFunc(view.Reachable(), func(a, b *linkstate.Peer) int { return cmp.Compare(a.Cost, b.Cost) })
		others = slices.DeleteFunc(others, func(p *linkstate.Peer) bool { return !s.moves.serves(p) })
	}
	others = slices.DeleteFunc(others, func(p *linkstate.Peer) bool { return p == view.Self() })
	return others[:min(len(others), maxHeirs)]
}

func (d *downloads) tell(now time.Time) {
	for _, heir := range d.heirs() {
		for client, connections := range d.untold {
			for _, e := range owner.Bequeath(client, connections, heir.ID) {
				if d.node.Send(e.To, d.channel, wire.Encode(e.Message)) {
					d.node.Add("downloads_told", 1)
				}
			}
		}
	}
	d.untold, d.told = nil, now
}
