// Package quality is the decaying metric by which steered routers compare
// their links to a client (SMesh 5.2), and the rule for taking a client over.
//
// The paper's rule, a fixed threshold on one average, must choose between
// acting late and passing a client back and forth on noise. Here the first
// handoff between two routers is cheap, and undoing it takes real evidence.
package quality

import (
	"math"

	"smesh/shared/wire"
)

const (
	// steadySamples is the memory of the steady average.
	steadySamples = 100
	// significance is the margin for the steady averages, in standard deviations.
	significance = 4.5
	// spotless is the run of heartbeats after which a link counts as clean.
	spotless = 12
	unlikely = 1e-5
	// fewest heartbeats say anything about a link.
	fewest = 3

	// A member's quick average as a share of ours, at which it is faltering,
	// failing and gone.
	faltering = 0.6
	failing   = 0.3
	gone      = 0.08

	// The signal's scale, in dBm.
	weakest, strongest = -90, -40
)

// Meter measures one router's link to one client.
type Meter struct {
	quick, steady float64
	signal        float64
	samples       int
	streak        int
	// surprise is the negative logarithm of the streak's chance, by what came before each of its heartbeats.
	surprise float64
}

// Sample takes a heartbeat that was heard, or one that was due and was not.
// Nothing is due before the first. It reports that the client has come nearer.
func (m *Meter) Sample(heard bool, decay float64) (nearer bool) {
	current := 0.0
	switch {
	case heard:
		current = 1
		known := float64(min(m.samples, steadySamples))
		m.surprise -= math.Log((m.steady*known + 1) / (known + 2)) // Laplace's rule of succession
		m.streak++
	case m.samples == 0:
		return false
	default:
		m.streak, m.surprise = 0, 0
	}
	m.samples = min(m.samples+1, 2*steadySamples)
	m.quick += (current - m.quick) * max(1-decay, 1/float64(m.samples))
	m.steady += (current - m.steady) / float64(min(m.samples, steadySamples))
	// A run that the past cannot explain means that the client has moved.
	if nearer = m.streak >= spotless && m.streak < m.samples && m.surprise > -math.Log(unlikely); nearer {
		m.steady, m.samples = 1, m.streak
	}
	return nearer
}

// Signal takes the strength of a frame from the client.
func (m *Meter) Signal(dBm int) {
	score := min(max(float64(dBm-weakest)/(strongest-weakest), 0.01), 1)
	if m.signal == 0 {
		m.signal = score
	}
	m.signal += (score - m.signal) / 4
}

// Metric returns what other routers are told.
func (m *Meter) Metric() wire.Metric {
	percent := func(v float64) uint8 { return uint8(math.Round(100 * v)) }
	return wire.Metric{Quick: percent(m.quick), Steady: percent(m.steady), Signal: percent(m.signal), Samples: uint8(m.samples)}
}

// Score is one figure for people, from 1 to 100, or 0 if nothing is known.
func Score(m wire.Metric) uint8 {
	switch {
	case m.Samples == 0:
		return m.Signal
	case m.Signal == 0:
		return max(m.Steady, 1)
	}
	return uint8((int(m.Steady) + int(m.Signal) + 1) / 2)
}

func quick(m wire.Metric) uint8 { return m.Quick }

// blend makes the signal half of the metric, if both routers know theirs.
func blend(a, b wire.Metric, delivery func(wire.Metric) uint8) (x, y, weight float64) {
	x, y = float64(delivery(a))/100, float64(delivery(b))/100
	if a.Signal == 0 || b.Signal == 0 {
		return x, y, 1
	}
	return (x + float64(a.Signal)/100) / 2, (y + float64(b.Signal)/100) / 2, 0.5
}

// Outlasts reports that link a has been better than b for long enough, and by
// enough, that chance is no explanation.
func Outlasts(a, b wire.Metric, threshold float64) bool {
	if x, y, _ := blend(a, b, quick); a.Samples < fewest || x <= y {
		return false
	}
	x, y, weight := blend(a, b, func(m wire.Metric) uint8 { return m.Steady })
	p := float64(int(a.Steady)+int(b.Steady)) / 200
	deviation := math.Sqrt(max(p*(1-p), 0) * (1/float64(a.Samples) + 1/float64(max(b.Samples, 1))))
	return x > y*(1+threshold) && x-y > significance*deviation*weight
}

// Beats reports whether this router should take the client from a member that
// has just reported. A router is reluctant while its own loss of the client
// may have been chance.
func (m *Meter) Beats(member wire.Metric, threshold float64, reluctant bool) bool {
	mine := m.Metric()
	if mine.Samples < fewest {
		return false
	}
	x, y, _ := blend(mine, member, quick)
	share := float64(member.Quick) / float64(max(mine.Quick, 1))
	clean := m.streak >= spotless
	switch {
	case Outlasts(mine, member, threshold):
		return true
	case x <= y*(1+threshold) || m.streak == 0:
		return false
	case reluctant:
		return share < gone || (share < failing && m.streak >= 2*spotless)
	}
	return clean || (share < faltering && m.streak >= fewest)
}
