package ownership

import (
	"net/netip"
	"time"

	"smesh/gateway/owner"
	"smesh/gateway/packet"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
)

const (
	probeTries = 3
	// probePatience lets a client find another router, if its own died with the owner.
	probePatience = 2 * time.Minute
	// probePause is longer than the half second for which Linux ignores a second
	// bad segment. The way to the client's router may call for a longer one.
	probePause = 600 * time.Millisecond
)

// ackProbes makes a client that only receives send something that can be reset,
// once its connection has lost its owner.
type ackProbes struct {
	routerOf func(client netip.Addr) (router *linkstate.Peer, present bool)
	inject   func(packets ...[]byte)
	timer    *loop.Timer
	batches  []batch
}

// batch holds connections of one client.
type batch struct {
	flows     []owner.Flow
	tries     int
	at, until time.Time
}

func (p *ackProbes) add(flows []owner.Flow) {
	byClient := map[netip.Addr][]owner.Flow{}
	for _, f := range flows {
		byClient[f.Client] = append(byClient[f.Client], f)
	}
	for _, flows := range byClient {
		p.batches = append(p.batches, batch{flows: flows, until: time.Now().Add(probePatience)})
		p.timer.Set(time.Now())
	}
}

func (p *ackProbes) repeat(now time.Time) {
	var left []batch
	for _, n := range p.batches {
		if !n.at.After(now) {
			pause := probePause
			if router, present := p.routerOf(n.flows[0].Client); present {
				for _, f := range n.flows {
					p.inject(packet.ACKProbe(f))
				}
				pause = max(pause, router.Wait())
				n.tries++
			}
			n.at = now.Add(pause)
		}
		if n.tries < probeTries && now.Before(n.until) {
			left = append(left, n)
			p.timer.SetBy(n.at)
		}
	}
	p.batches = left
}
