package linkstate

import (
	"slices"
	"time"

	"smesh/shared/wire"
)

// Packet trains measure the rate of links whose radio does not tell it.
const (
	trainLength  = 16
	trainPadding = 1100
	trainBits    = (trainPadding + 100) * 8 // with the headers
	// Only the train's tail counts: a shaper lets the first packets burst.
	trainGaps    = 5
	trainSamples = 3
	// trainRetry, with the round trip, spaces one neighbour's trains.
	trainRetry = 300 * time.Millisecond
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
	sampledAt time.Time
	// crowded says that the samples were taken as a queue built up.
	crowded   bool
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

// needsTrains is true of a line only until it is measured: its rate seldom
// changes, and a train delays the calls on a slow one.
func (n *neighbour) needsTrains() bool {
	return n.kind == Wireless && n.rate.radioKbit == 0 || n.kind == Internet && !n.rate.measured()
}

func (r *rateMeter) asked(now time.Time, roundTrip time.Duration) {
	r.askAt = now.Add(trainRetry + roundTrip)
	r.conclude(now) // a short queue may have dropped the last train's tail
	if r.tries++; r.tries >= 2*trainSamples {
		r.rest(now)
	}
}

// followQueue measures anew once a queue that may have stretched the trains has gone.
func (r *rateMeter) followQueue(now time.Time, queue bool) {
	const unnoticed = 10 * time.Second // how long a queue can take to be measured
	if queue {
		r.crowded = r.crowded || now.Sub(r.sampledAt) < unnoticed
	} else if r.crowded {
		r.crowded, r.samples, r.tries, r.askAt = false, nil, 0, now
	}
}

func (r *rateMeter) rest(now time.Time) { r.tries, r.askAt = 0, now.Add(trainRefresh) }

func (r *rateMeter) arrived(now time.Time, index uint8, stamp time.Duration) {
	if index != r.lastIndex+1 {
		r.stamps = r.stamps[:0]
	}
	r.lastIndex, r.stamps = index, append(r.stamps[max(len(r.stamps)-trainGaps, 0):], stamp)
	if index == trainLength-1 {
		r.conclude(now)
	}
}

// conclude takes a sample from the last packets of a train.
func (r *rateMeter) conclude(now time.Time) {
	var gaps []time.Duration
	for i := 1; i < len(r.stamps); i++ {
		gaps = append(gaps, r.stamps[i]-r.stamps[i-1])
	}
	if r.stamps = r.stamps[:0]; len(gaps) <= trainGaps/2 {
		return
	}
	slices.Sort(gaps)
	kbit := min(trainBits*time.Millisecond/max(gaps[len(gaps)/2], 1), trainMaxKbit)
	r.sampledAt, r.samples = now, append(r.samples[max(len(r.samples)-trainSamples+1, 0):], max(uint32(kbit), 1))
	// A busy sender can stretch two trains of three, so one that was much faster calls for more.
	agreed := r.kbit(0) >= slices.Max(r.samples)*2/3
	if r.measured() && agreed && (kbit == trainMaxKbit || r.tries >= trainSamples) {
		r.rest(now)
	}
}

// measured is true once no further train could change the verdict.
func (r *rateMeter) measured() bool {
	return len(r.samples) == trainSamples || slices.Equal(r.samples, []uint32{trainMaxKbit, trainMaxKbit})
}

// kbit takes the middle one of the recent trains: other traffic and a busy
// sender stretch some, and a link that delivers in bursts squeezes others.
func (r *rateMeter) kbit(assumed uint32) uint32 {
	switch {
	case r.radioKbit != 0:
		return r.radioKbit
	case r.measured():
		a, b, c := r.samples[0], r.samples[1], r.samples[len(r.samples)-1]
		return max(min(a, b), min(max(a, b), c))
	}
	return max(assumed, 1)
}
