package linkstate

import (
	"time"
)

// Cost is the hybrid metric of a path. A link that is no cable counts its cost
// times M+1, where M is the most that a path of cables can cost, so any such path
// beats one wireless hop.
type Cost uint64

const (
	wiredLimit = 1<<28 - 1 // M, in microseconds

	// Every hop costs something beyond its bits: contention, preambles and
	// acknowledgements on the air, and forwarding on a wire.
	airOverhead  = 200  // microseconds
	wireOverhead = 1000 // microseconds
	frameBits    = 1500 * 8

	// A link over the Internet is priced like airtime, to compare with radio hops.
	// Its delay counts a quarter, because a hop's delay is about four times its airtime.
	internetOverhead = 50 // microseconds
	delayPerAirtime  = 4

	// lastResort is the cost of a link that is suspect, of one that flaps, and of one
	// over a congested uplink, which would add to the queue it is meant to avoid.
	lastResort = 1 << 20

	// The share of exchanges that must succeed on the first try.
	poorBelow   = 0.08
	usableAbove = 0.14
)

// Wireless returns the path's expected airtime for one frame, in microseconds.
func (c Cost) Wireless() uint64 { return uint64(c) / (wiredLimit + 1) }

// Wired returns the latency of the path's wired links, in microseconds.
func (c Cost) Wired() uint64 { return uint64(c) % (wiredLimit + 1) }

func hybrid(cost uint32, wired bool) Cost {
	c := Cost(min(max(cost, 1), lastResort))
	if wired && c < lastResort {
		return c
	}
	return c * (wiredLimit + 1)
}

func (n *neighbour) delivery() float64 {
	return float64(n.hellos.delivery()) * float64(n.outbound) / 1e4
}

// measuredCost is ETT for a wireless link, latency for a cable, and both for the Internet.
func (n *neighbour) measuredCost(assumedKbit uint32) uint32 {
	oneWay, frame := n.delay.floor/2, frameBits*1000/float64(n.rate.kbit(assumedKbit))
	switch n.kind {
	case Wired:
		return wireOverhead + uint32(min(oneWay, time.Second/2).Milliseconds())*1000
	case Internet:
		return uint32(min(internetOverhead+frame+float64(oneWay.Microseconds())/delayPerAirtime, lastResort-1))
	}
	return uint32(min((airOverhead+frame)/n.delivery(), lastResort-1))
}

// worthAdvertising is the hysteresis that keeps routes still. A link that has
// become spotless gets its true cost back, so old losses leave no mark. Paths are made of
// radio hops, so a link that is cheaper than any of those must change by as much.
func worthAdvertising(old, cost uint32, delivery float64) bool {
	const bestHop = airOverhead + frameBits*1000/trainMaxKbit
	scale := max(old, bestHop)
	return old == 0 || cost > old+scale/3 || cost+scale/4 < old || (delivery == 1 && old > bestHop && cost+scale/8 < old)
}
