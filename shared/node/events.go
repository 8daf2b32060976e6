package node

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/control"
	"smesh/shared/linkstate"
)

const eventsKept = 1024

// eventLog remembers the latest events, and what it needs to notice the next.
type eventLog struct {
	events  []control.Event
	seq     uint64
	nodes   map[addr.NodeID]nodeState
	clients map[addr.MAC]clientState
}

type nodeState struct{ reachable, dark bool }

type clientState struct {
	router addr.NodeID
	away   bool
	// moving is when a second router joined the data group, or the first was lost.
	moving time.Time
}

// Emit records an event, with its number and time.
func (n *Node) Emit(e control.Event) {
	l := &n.events
	l.seq++
	e.Seq, e.Time = l.seq, time.Now()
	l.events = append(l.events[max(len(l.events)-eventsKept+1, 0):], e)

	// Every node sees every client move, and there are many: only debugging wants those of others.
	level, attrs := slog.LevelInfo, []slog.Attr{slog.String("from", e.From), slog.String("to", e.To), slog.String("reason", e.Reason)}
	if e.Client != (addr.MAC{}) {
		attrs = append(attrs, slog.String("client", e.Client.String()), slog.String("name", e.ClientName))
		if e.Kind != control.EventHandoff || e.To != n.Settings.Name {
			level = slog.LevelDebug
		}
	}
	attrs = slices.DeleteFunc(attrs, func(a slog.Attr) bool { return a.Value.String() == "" })
	n.Log.LogAttrs(context.Background(), level, string(e.Kind), attrs...)
}

func (n *Node) nameOf(id addr.NodeID) string {
	if id == 0 {
		return ""
	}
	return n.View().Name(id)
}

func (n *Node) recordEvents(now time.Time, change linkstate.Change) {
	if n.events.nodes == nil {
		n.events.nodes, n.events.clients = map[addr.NodeID]nodeState{}, map[addr.MAC]clientState{}
	}
	for _, id := range change.Nodes {
		n.recordNode(id)
	}
	for _, mac := range change.Clients {
		n.recordClient(now, mac)
	}
}

func (n *Node) recordNode(id addr.NodeID) {
	p, old := n.View().Peer(id), n.events.nodes[id]
	if p == nil {
		delete(n.events.nodes, id)
		return
	}
	state := nodeState{p.Reachable, p.Gateway != nil && !p.Gateway.Healthy}
	n.events.nodes[id] = state
	switch {
	case state.reachable == old.reachable || id == n.ID():
	case state.reachable:
		n.Emit(control.Event{Kind: control.EventNodeUp, To: p.Name})
	default:
		n.Count("nodes_lost")
		n.Emit(control.Event{Kind: control.EventNodeDown, To: p.Name})
	}
	if state.dark != old.dark {
		n.Emit(control.Event{Kind: control.EventUplink, To: p.Name, Reason: map[bool]string{false: "healthy", true: "dark"}[state.dark]})
	}
}

func (n *Node) recordClient(now time.Time, mac addr.MAC) {
	state, group := n.events.clients[mac], n.View().DataGroup(mac)
	lease, leased := n.View().Lease(mac)
	e := control.Event{Client: mac, From: n.nameOf(state.router)}
	if leased {
		e.ClientName, e.Address = lease.Name, lease.Address
	}
	switch {
	case len(group) == 1:
		e.To, e.Reason = group[0].Router.Name, group[0].Reason.String()
		if state.router == 0 || (state.away && state.router == group[0].Router.ID) {
			e.Kind, e.From = control.EventJoin, ""
		} else if state.router != group[0].Router.ID {
			e.Kind = control.EventHandoff
			if !state.moving.IsZero() {
				e.DurationMS = float64(now.Sub(state.moving).Microseconds()) / 1000
			}
		}
		state = clientState{router: group[0].Router.ID}
	case state.router == 0:
	case !leased || lease.Away:
		if !state.away {
			e.Kind = control.EventLeave
		}
		state.away = true
	case state.moving.IsZero():
		state.moving = now
	}
	if n.events.clients[mac] = state; !leased {
		delete(n.events.clients, mac)
	}
	if e.Kind != "" && n.ready { // what a starting node learns is no news
		n.Emit(e)
	}
}

// Events returns the remembered events after a number. Any goroutine may call it.
func (n *Node) Events(after uint64) []control.Event {
	return Ask(n, func(time.Time) []control.Event {
		l := &n.events
		newer := min(l.seq-min(after, l.seq), uint64(len(l.events)))
		return append([]control.Event{}, l.events[len(l.events)-int(newer):]...)
	})
}
