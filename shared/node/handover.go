package node

import (
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

const (
	// Openings are sent several times: a message may be lost, and the router before us may be late with its own.
	handoverTries = 3
	handoverGap   = time.Second / 2
	// lossNoticed is the longest that a router's loss takes to be known.
	lossNoticed = 30 * time.Second
)

// handover has a client's openings follow it, so that answers from a network that it reaches still get back.
type handover struct {
	node    *Node
	timer   *loop.Timer
	routers map[addr.MAC]addr.NodeID
	// left counts the tries that remain for each client that was here.
	left    map[addr.MAC]int
	arrived map[addr.MAC]arrival
	// restUntil keeps the reading of the kernel's sets to a fifth of the loop's time.
	restUntil time.Time
}

type arrival struct {
	from addr.NodeID
	at   time.Time
}

func (n *Node) handOverOpenings() {
	if !n.plane.OneWay() {
		return
	}
	h := &handover{node: n, routers: map[addr.MAC]addr.NodeID{}, left: map[addr.MAC]int{}, arrived: map[addr.MAC]arrival{}}
	h.timer = n.NewTimer(h.send)
	n.OnChange(h.follow)
	n.Handle(wire.ChannelOpenings, func(_ time.Time, _ addr.NodeID, payload []byte) {
		if openings, err := wire.Decode[[]wire.Opening](payload); err != nil {
			n.Count("control_malformed")
		} else if n.plane.Reopen(openings) != nil {
			n.Count("kernel_errors")
		}
	})
}

func (h *handover) follow(now time.Time, change linkstate.Change) {
	view, self := h.node.View(), h.node.ID()
	for _, mac := range change.Clients {
		lease, leased := view.Lease(mac)
		if !leased {
			delete(h.routers, mac)
			continue
		}
		from, to := h.routers[mac], lease.Router.ID
		switch h.routers[mac] = to; {
		case from == to || from == 0:
		case from == self:
			h.left[mac] = handoverTries
			h.timer.SetBy(now.Add(max(0, h.restUntil.Sub(now))))
		case to == self:
			h.arrived[mac] = arrival{from, now}
		}
	}
	for mac, a := range h.arrived {
		switch from := view.Peer(a.from); {
		case h.routers[mac] != self || now.Sub(a.at) > lossNoticed:
		case from != nil && from.Reachable && from.Features.Has(wire.FeatureNetworks):
			continue
		case h.node.plane.PresumeOpen(mac) != nil:
			h.node.Count("kernel_errors")
		}
		delete(h.arrived, mac)
	}
}

func (h *handover) send(now time.Time) {
	var clients []addr.MAC
	for mac := range h.left {
		clients = append(clients, mac)
	}
	openings := h.node.plane.Openings(clients)
	h.restUntil = now.Add(min(5*time.Since(now), handoverGap))
	for mac := range h.left {
		for to, rest := h.routers[mac], openings[mac]; to != h.node.ID() && len(rest) > 0; {
			size := min(len(rest), wire.MaxOpenings)
			h.node.Send(to, wire.ChannelOpenings, wire.Encode(rest[:size]))
			rest = rest[size:]
		}
		if h.left[mac]--; h.left[mac] == 0 {
			delete(h.left, mac)
		} else {
			h.timer.SetBy(now.Add(handoverGap))
		}
	}
}
