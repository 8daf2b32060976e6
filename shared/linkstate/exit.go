package linkstate

import (
	"cmp"
	"slices"
	"time"

	"smesh/shared/addr"
)

// exitDwell is the least time between two moves among congested gateways.
const exitDwell = 10 * time.Second

// Exit chooses the gateway for one router's new flows. Flows that exist stay
// with their owners, so a change of exit moves no load by itself, and that is
// what keeps the choice from feeding back on itself and flapping.
type Exit struct {
	// Balance allows a gateway other than the nearest.
	Balance bool

	current addr.NodeID
	since   time.Time
}

// Gateway returns the choice, which is zero when there is no gateway.
func (e *Exit) Gateway() addr.NodeID { return e.current }

// Choose takes the anycast group, nearest first.
func (e *Exit) Choose(now time.Time, gateways []*Peer) {
	var choice addr.NodeID
	if len(gateways) > 0 {
		choice = e.best(now, gateways).ID
	}
	if choice != e.current {
		e.current, e.since = choice, now
	}
}

func (e *Exit) best(now time.Time, gateways []*Peer) *Peer {
	var current *Peer
	if at := slices.IndexFunc(gateways, func(p *Peer) bool { return p.ID == e.current }); at >= 0 {
		current = gateways[at]
	}
	free := func(p *Peer) bool { return !e.Balance || !p.Load.Congested }
	if at := slices.IndexFunc(gateways, free); at >= 0 {
		if current != nil && free(current) && current.Cost == gateways[at].Cost {
			return current
		}
		return gateways[at]
	}
	least := slices.MinFunc(gateways, func(a, b *Peer) int { return cmp.Compare(a.Delay(), b.Delay()) })
	if current != nil && (now.Sub(e.since) < exitDwell || least.Delay() > current.Delay()/2) {
		return current
	}
	return least
}

// Delay is the time that a packet needs through a gateway: the path to it, and
// its uplink's queue.
func (p *Peer) Delay() time.Duration {
	return time.Duration(p.Cost.Wireless()+p.Cost.Wired())*time.Microsecond + p.Load.Delay
}
