package doctor

import (
	"fmt"
	"slices"
	"strings"

	"smesh/shared/config"
	"smesh/shared/kernel/queue"
	"smesh/shared/node/control"
)

// badQueueMS is the wait in a line's queue that spoils a call.
const badQueueMS = 100

// needsQueues reports whether the node caps its clients or shares its line.
func (e *exam) needsQueues() bool {
	return e.Uplink.Shared() || slices.ContainsFunc(e.Access.Ports(), func(p config.Port) bool {
		n, _ := e.Network(p.Network)
		return n.Capped()
	})
}

func probeQueues() error {
	const device, rate = queue.Prefix + "trial", 1e6
	return queue.Try(queue.Queue{
		Device:  device,
		Classes: []queue.Class{{ID: queue.Default, Rate: rate, Ceiling: rate, Quantum: 1514, Backlog: rate}},
		Taps:    []queue.Tap{{Device: device, Side: queue.Arriving}},
	})
}

// lineQueue judges by what the daemon has seen of its line under load.
func (e *exam) lineQueue(status control.Status) {
	at := slices.IndexFunc(status.Nodes, func(n control.Node) bool { return n.ID == status.ID })
	if at < 0 || status.Nodes[at].Uplink == nil || status.Nodes[at].Uplink.DepthMS < badQueueMS {
		return
	}
	text := fmt.Sprintf("the line on %s queues badly: under load, packets have waited %d ms", e.Uplink.Interface, status.Nodes[at].Uplink.DepthMS)
	var unset []string
	if e.Uplink.DownMbit == 0 {
		unset = append(unset, "uplink.down_mbit")
	}
	if e.Uplink.UpMbit == 0 {
		unset = append(unset, "uplink.up_mbit")
	}
	if len(unset) > 0 {
		e.report(Warn, text, "set "+strings.Join(unset, " and ")+" to what a speed test shows, so that the gateway holds the queue and shares it among clients")
	} else {
		e.report(Warn, text, "lower uplink.down_mbit or uplink.up_mbit: the line is slower than they say, or others use it too")
	}
}
