package linkstate

import (
	"math/bits"
	"slices"
	"time"

	"smesh/shared/wire"
)

// A new link gets a run of quick hellos, so that its loss is known in a second.
const (
	quickHellos   = 10
	quickInterval = 100 * time.Millisecond
)

// attachment is a backbone interface that has carrier.
type attachment struct {
	name    Interface
	kind    Kind
	seq     uint16
	quick   int
	skips   uint8
	helloAt time.Time
}

// InterfaceUp starts the protocol on an interface. It is safe to repeat.
func (m *Machine) InterfaceUp(name Interface, kind Kind) {
	if m.attachment(name) == nil {
		m.interfaces = append(m.interfaces, &attachment{name: name, kind: kind, quick: quickHellos})
	}
}

// InterfaceDown drops an interface's links at once, as on loss of carrier.
func (m *Machine) InterfaceDown(name Interface) {
	m.interfaces = slices.DeleteFunc(m.interfaces, func(a *attachment) bool { return a.name == name })
	m.dropNeighbours("no carrier", func(n *neighbour) bool { return n.Interface == name })
}

// Announce says hello on an interface now, because someone new may be there.
func (m *Machine) Announce(name Interface) {
	if a := m.attachment(name); a != nil {
		a.quick, a.helloAt = quickHellos, time.Time{}
	}
}

func (m *Machine) attachment(name Interface) *attachment {
	for _, a := range m.interfaces {
		if a.name == name {
			return a
		}
	}
	return nil
}

func (m *Machine) sayHello(now time.Time) {
	for _, a := range m.interfaces {
		if !m.due(now, a.helloAt) {
			continue
		}
		a.seq, a.skips = a.seq+1, m.skips(now, a)
		hello := wire.Hello{Seq: a.seq, IntervalMS: uint16(m.helloInterval().Milliseconds()), Skips: a.skips, LagMS: uint16(m.view.lag.Milliseconds())}
		m.out.Multicast(a.name, wire.Message{Hello: &hello})
		interval := time.Duration(1+a.skips)*m.helloInterval() - m.view.lag
		if a.quick > 0 {
			a.quick--
			interval = min(interval, quickInterval+m.view.lag)
		}
		// Jitter keeps the nodes of one channel from falling into step.
		a.helloAt = now.Add(interval - time.Duration(m.cfg.Random.Int64N(int64(interval/8)+1)))
		m.wakeBy(a.helloAt)
	}
}

// helloHistory is the fate of a neighbour's last 64 hellos.
type helloHistory struct {
	lost     uint64 // bit 0 is the latest
	count    int
	next     uint16
	tracking bool // next is known
	interval time.Duration
	lag      time.Duration
	overdue  time.Time
	// skips is what the last one said, and skipped how many of them are still to come after a lost one.
	skips, skipped uint8
}

func (n *neighbour) hearHello(now time.Time, hello wire.Hello) {
	h := &n.hellos
	next := hello.Seq + 1
	missed := bits.TrailingZeros64(^h.lost)
	switch gap := int16(hello.Seq - h.next); {
	case !h.tracking && hello.LagMS > 0: // it has sent none while we waited for its first
		h.forgive(missed)
		h.record(false)
	case !h.tracking || gap > 64 || gap < -64:
		h.record(false)
	case gap < 0 && missed >= int(-gap): // its sender is late, and has yet to send the others that we missed
		h.forgive(int(-gap))
		h.record(false)
	case gap < 0: // counted as lost, but only overtaken
		h.lost, next = h.lost&^(1<<(-gap-1)), h.next
	default:
		for range gap {
			h.record(true)
		}
		h.record(false)
	}
	h.tracking, h.next = true, next
	h.interval = max(time.Duration(hello.IntervalMS)*time.Millisecond, 10*time.Millisecond)
	h.lag = min(millis(hello.LagMS), maxLag)
	h.skips, h.skipped = min(hello.Skips, RestSkips), 0
	h.overdue = now.Add(h.interval*3/2 + h.rest())
}

func (h *helloHistory) miss(now time.Time) {
	if h.overdue = now.Add(h.interval); h.skipped > 0 {
		h.skipped--
		return
	}
	h.record(true)
	h.next, h.skipped = h.next+1, h.skips
}

// forgive takes back the latest misses.
func (h *helloHistory) forgive(misses int) { h.lost, h.count = h.lost>>misses, max(h.count-misses, 0) }

func (h *helloHistory) record(lost bool) {
	h.lost <<= 1
	if lost {
		h.lost |= 1
	}
	h.count = min(h.count+1, 64)
}

// delivery is the percentage of hellos that arrive. A short history is padded
// with successes, so that one early loss does not condemn a link.
func (h *helloHistory) delivery() uint8 {
	return uint8(100 - 100*bits.OnesCount64(h.lost)/max(h.count, 8))
}
