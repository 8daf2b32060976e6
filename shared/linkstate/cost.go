package linkstate

import (
	"slices"
	"time"

	"smesh/shared/wire"
)

// Cost is the hybrid metric of a path. A wireless link counts its cost times
// M+1, where M is the most that a wired path can cost, so any wired path beats
// one wireless hop.
type Cost uint64

const (
	wiredLimit = 1<<28 - 1 // M, in microseconds

	// Every hop costs something beyond its bits: contention, preambles and
	// acknowledgements on the air, and forwarding on a wire.
	airOverhead  = 200  // microseconds
	wireOverhead = 1000 // microseconds
	frameBits    = 1500 * 8

	// dampedCost makes a link the last resort: one that flaps, and one over a
	// congested uplink, which would add to the queue it is meant to avoid.
	dampedCost = 1 << 20

	// The share of exchanges that must succeed on the first try.
	poorBelow   = 0.08
	usableAbove = 0.14
)

// Wireless returns the path's expected airtime for one frame, in microseconds.
func (c Cost) Wireless() uint64 { return uint64(c) / (wiredLimit + 1) }

// Wired returns the latency of the path's wired links, in microseconds.
func (c Cost) Wired() uint64 { return uint64(c) % (wiredLimit + 1) }

func hybrid(cost uint32, wired bool) Cost {
	c := Cost(min(max(cost, 1), dampedCost))
	if wired && c < dampedCost {
		return c
	}
	return c * (wiredLimit + 1)
}

func (n *neighbour) delivery() float64 {
	return float64(n.hellos.delivery()) * float64(n.outbound) / 1e4
}

// measuredCost is ETT for a wireless link, and latency for a wired one.
func (n *neighbour) measuredCost(assumedKbit uint32) uint32 {
	if n.kind != Wireless {
		return wireOverhead + uint32(min(n.probes.minRTT/2, time.Second/2).Milliseconds())*1000
	}
	airtime := airOverhead + frameBits*1000/float64(n.rate.kbit(assumedKbit))
	return uint32(min(airtime/n.delivery(), dampedCost-1))
}

// worthAdvertising is the hysteresis that keeps routes still. A link that has
// become spotless gets its true cost back, so old losses leave no mark.
func worthAdvertising(old, cost uint32, delivery float64) bool {
	return cost > old+old/3 || cost < old-old/4 || (delivery == 1 && cost < old-old/8)
}

// Packet trains measure the rate of links whose radio does not tell it.
const (
	trainLength  = 16
	trainPadding = 1100
	trainBits    = (trainPadding + 100) * 8 // with the headers
	// Only the train's tail counts: a shaper lets the first packets burst.
	trainGaps    = 5
	trainSamples = 3
	trainRetry   = 300 * time.Millisecond
	// trainGap keeps the trains of different neighbours from stretching each other.
	trainGap = 100 * time.Millisecond
	// trainCalm keeps trains out of the floods of nodes that come and go.
	trainCalm    = time.Second
	trainRefresh = 10 * time.Minute
	// Packets are sent one by one from user space, which hides higher rates.
	trainMaxKbit = 100_000
)

type rateMeter struct {
	radioKbit uint32
	samples   []uint32
	stamps    []time.Duration
	lastIndex uint8
	tries     int
	askAt     time.Time
	sendAfter time.Time
}

// RadioRate takes a link's rate from the radio, or 0 if it has none to give.
func (m *Machine) RadioRate(hop Hop, kbit uint32) {
	n := m.neighbour(hop)
	if n == nil {
		return
	}
	if old := n.rate.radioKbit; old != 0 && kbit != 0 {
		kbit = (3*old + kbit) / 4 // rate control never sits still
	}
	n.rate.radioKbit = kbit
}

func train() []wire.Message {
	messages := make([]wire.Message, trainLength)
	padding := make([]byte, trainPadding)
	for i := range messages {
		messages[i].Train = &wire.Train{Index: uint8(i), Padding: padding}
	}
	return messages
}

func (r *rateMeter) asked(now time.Time) {
	r.tries++
	r.askAt = now.Add(trainRetry)
	if r.tries >= 2*trainSamples {
		r.rest(now)
	}
}

func (r *rateMeter) rest(now time.Time) { r.tries, r.askAt = 0, now.Add(trainRefresh) }

func (r *rateMeter) arrived(now time.Time, index uint8, stamp time.Duration) {
	if index != r.lastIndex+1 {
		r.stamps = r.stamps[:0]
	}
	r.lastIndex, r.stamps = index, append(r.stamps[max(len(r.stamps)-trainGaps, 0):], stamp)
	if index != trainLength-1 || len(r.stamps) <= trainGaps {
		return
	}
	var gaps [trainGaps]time.Duration
	for i := range gaps {
		gaps[i] = r.stamps[i+1] - r.stamps[i]
	}
	slices.Sort(gaps[:])
	kbit := min(trainBits*time.Millisecond/max(gaps[trainGaps/2], 1), trainMaxKbit)
	r.samples = append(r.samples[max(len(r.samples)-trainSamples+1, 0):], max(uint32(kbit), 1))
	if kbit == trainMaxKbit || r.tries >= trainSamples {
		r.rest(now)
	}
}

// kbit takes the best of the recent trains, since other traffic and a busy
// sender can only stretch one, and does not believe a low rate from fewer.
func (r *rateMeter) kbit(assumed uint32) uint32 {
	if r.radioKbit != 0 {
		return r.radioKbit
	}
	if len(r.samples) == trainSamples || slices.Contains(r.samples, trainMaxKbit) {
		return slices.Max(r.samples)
	}
	return max(assumed, 1)
}
