package shares

import (
	"golang.org/x/sys/unix"

	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/kernel/queue"
	"smesh/shared/wire"
)

// A queue stays ours only while we are slower than the line. What comes down has crossed
// it already, even if it is then dropped, and so needs more room.
const (
	upShare   = 0.98
	downShare = 0.96
	// drainShare empties the line's own queue, which many flows fill faster than they learn as they start.
	drainShare = 0.8

	// What a packet takes of the line beyond its length: a frame, and on a wired link
	// IPv4, UDP, WireGuard, IPv6, UDP, VXLAN and another frame besides.
	plainOverhead = 14
	wiredOverhead = plainOverhead + 130
)

// maxSlots is about as many hosts as CAKE tells apart. Beyond it, stations share.
const maxSlots = 1000

// HTB has the whole line in one class, and below it two for each slot. A call waits
// in the second, and so not behind its own client's transfers.
const (
	wholeLine queue.ClassID = 2
	firstSlot queue.ClassID = 4

	bulkQuantum, lightQuantum = 1514, 500
	// token is the least rate. A class borrows all else, in turn with the others.
	token queue.Rate = 125
)

// line is all that the queues depend on.
type line struct {
	uplink        config.Uplink
	clientDevices []string
	cake          bool
	program       int
	slots         int
	conditions
}

// class is what the sorter answers for a slot. CAKE takes the upper half for a host.
func (l line) class(slot int) uint32 {
	if slot %= maxSlots; l.cake {
		return uint32(slot+1) << 16
	}
	return (firstSlot + 2*queue.ClassID(slot)).Handle()
}

// queues tap clients' packets where it shows whose they are: after the way back through
// the NAT, and outside WireGuard. What the gateway itself sends and gets passes no tap.
func (l line) queues() (all []queue.Queue) {
	if l.uplink.UpMbit > 0 {
		up := l.queue("up", l.uplink.UpMbit, upShare, queue.Leaving)
		up.Taps = append(up.Taps, forwarded(up, l.uplink.Interface, l.clientDevices...)...)
		all = append(all, up)
	}
	if l.uplink.DownMbit > 0 {
		share := downShare
		if l.backlogged {
			share = drainShare
		}
		down := l.queue("down", l.uplink.DownMbit, share, queue.Arriving)
		for _, device := range l.clientDevices {
			down.Taps = append(down.Taps, forwarded(down, device, l.uplink.Interface)...)
		}
		all = append(all, down)
	}
	return all
}

// forwarded taps what leaves a device after it has come in by some others. A packet that is
// back from the queue must match too: it is flagged to skip one action, and would skip a later one.
func forwarded(q queue.Queue, device string, from ...string) (taps []queue.Tap) {
	for _, source := range append([]string{q.Device}, from...) {
		taps = append(taps, queue.Tap{Device: device, Side: queue.Leaving, Match: queue.Match{From: source}})
	}
	return taps
}

// queue has the taps on the wired links. Their hellos, floods and probes are IPv6.
func (l line) queue(name string, mbit, share float64, side queue.Side) queue.Queue {
	full, rate := queue.Mbit(mbit), queue.Mbit(share*mbit)
	q := queue.Queue{Device: queue.Prefix + name, Filters: []queue.Filter{{Order: 1, Program: l.program}}, Taps: []queue.Tap{
		{Device: kernel.WireDevice, Side: side, Match: queue.UDPTo(wire.ControlPort), Spare: true},
		{Device: kernel.WireDevice, Side: side, Match: queue.Match{EtherType: unix.ETH_P_IP}},
	}}
	overhead := uint16(plainOverhead)
	if l.wired {
		overhead = wiredOverhead
	}
	if l.cake {
		q.Cake = &queue.Cake{Rate: rate, Overhead: overhead, Behind: side == queue.Arriving}
		return q
	}
	leaf := func(id queue.ClassID, quantum uint32) queue.Class {
		return queue.Class{ID: id, Parent: wholeLine, Rate: token, Ceiling: full, Quantum: quantum, Backlog: full.Backlog()}
	}
	q.Classes = []queue.Class{{ID: wholeLine, Rate: rate, Ceiling: rate, Overhead: overhead, Quantum: bulkQuantum}, leaf(queue.Default, bulkQuantum)}
	for slot := range l.slots {
		id := queue.ClassID(l.class(slot))
		q.Classes = append(q.Classes, leaf(id, bulkQuantum), leaf(id+1, lightQuantum))
	}
	return q
}
