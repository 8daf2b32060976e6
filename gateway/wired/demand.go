package wired

import (
	"maps"
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
)

const (
	// Traffic calls for a link once it has shown in two rounds within lasting, so one
	// exchange makes none. The link is then kept until there has been none for idleAfter.
	demandRound = time.Second
	lasting     = 10 * time.Second
	idleAfter   = 2 * time.Minute
	// maxBusy bounds the links that one gateway's traffic calls for.
	maxBusy = 32
)

// demand finds the gateways to which this one's part of the mesh sends clients' packets. It does no I/O.
type demand struct {
	// sampled holds the two nodes of each tunnelled packet that was shown in this round.
	sampled map[[2]netip.Addr]bool
	// once and busy hold when each gateway last had traffic, before and after that has lasted.
	once, busy map[addr.NodeID]time.Time
}

func newDemand() demand {
	return demand{map[[2]netip.Addr]bool{}, map[addr.NodeID]time.Time{}, map[addr.NodeID]time.Time{}}
}

func (d *demand) sample(from, to netip.Addr) { d.sampled[[2]netip.Addr{from, to}] = true }

// destinations ends a round. It leaves out what has come over a wired link: the gateway
// where that entered links up, and it then passes here no longer.
func (d *demand) destinations(view *linkstate.View) map[addr.NodeID]bool {
	if len(d.sampled) == 0 {
		return nil
	}
	homes, found := nearestGateways(view), map[addr.NodeID]bool{}
	for ends := range d.sampled {
		if from, to := homes[ends[0]], homes[ends[1]]; from.node != nil && !from.node.CrossesInternet && to.node != nil && to.gateway != view.Self().ID {
			found[to.gateway] = true
		}
	}
	clear(d.sampled)
	return found
}

// count takes one round's destinations.
func (d *demand) count(now time.Time, gateways map[addr.NodeID]bool) {
	maps.DeleteFunc(d.once, func(_ addr.NodeID, at time.Time) bool { return now.Sub(at) > lasting })
	maps.DeleteFunc(d.busy, func(_ addr.NodeID, at time.Time) bool { return now.Sub(at) > idleAfter })
	for id := range gateways {
		if d.isBusy(id) || !d.once[id].IsZero() && len(d.busy) < maxBusy {
			d.busy[id] = now
		}
		d.once[id] = now
	}
}

func (d *demand) isBusy(id addr.NodeID) bool { return !d.busy[id].IsZero() }

// home is a node and the gateway that is the fewest hops from it on its island.
type home struct {
	node    *linkstate.Peer
	gateway addr.NodeID
}

// nearestGateways returns the home of each node address.
func nearestGateways(view *linkstate.View) map[netip.Addr]home {
	homes := map[netip.Addr]home{}
	var queue []home
	visit := func(p *linkstate.Peer, gateway addr.NodeID) {
		if p != nil && p.Reachable && homes[p.Address].node == nil {
			homes[p.Address], queue = home{p, gateway}, append(queue, home{p, gateway})
		}
	}
	for p := range view.Reachable() {
		if p.Gateway != nil {
			visit(p, p.ID)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		for _, l := range queue[0].node.Links {
			if !l.Internet {
				visit(view.Peer(l.To), queue[0].gateway)
			}
		}
	}
	return homes
}
