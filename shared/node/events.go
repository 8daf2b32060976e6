package node

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/node/control"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

const eventsKept = 1024

// eventLog remembers the latest events, and what it needs to notice the next.
type eventLog struct {
	name  string
	view  *linkstate.View
	log   *slog.Logger
	loop  loop.Doer
	count func(string)

	ready   bool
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
func (l *eventLog) Emit(e control.Event) {
	l.seq++
	e.Seq, e.Time = l.seq, time.Now()
	l.events = append(l.events[max(len(l.events)-eventsKept+1, 0):], e)

	// A node sees many clients move: only debugging wants those of others.
	level, attrs := slog.LevelInfo, []slog.Attr{slog.String("from", e.From), slog.String("to", e.To), slog.String("reason", e.Reason)}
	if e.Client != (addr.MAC{}) {
		attrs = append(attrs, slog.String("client", e.Client.String()), slog.String("name", e.ClientName))
		if e.Kind != control.EventHandoff || e.To != l.name {
			level = slog.LevelDebug
		}
	}
	attrs = slices.DeleteFunc(attrs, func(a slog.Attr) bool { return a.Value.String() == "" })
	l.log.LogAttrs(context.Background(), level, string(e.Kind), attrs...)
}

func (l *eventLog) record(now time.Time, change linkstate.Change, ready bool) {
	l.ready = ready
	for _, id := range change.Nodes {
		l.recordNode(id)
	}
	for _, mac := range change.Clients {
		l.recordClient(now, mac)
	}
}

func (l *eventLog) recordNode(id addr.NodeID) {
	p, old := l.view.Peer(id), l.nodes[id]
	if p == nil {
		delete(l.nodes, id)
		return
	}
	state := nodeState{p.Reachable, p.Gateway != nil && !p.Gateway.Healthy}
	l.nodes[id] = state
	switch {
	case state.reachable == old.reachable || id == l.view.Self().ID:
	case state.reachable:
		l.Emit(control.Event{Kind: control.EventNodeUp, To: p.Name})
	default:
		l.count("nodes_lost")
		l.Emit(control.Event{Kind: control.EventNodeDown, To: p.Name})
	}
	if state.dark != old.dark {
		reason := map[bool]string{false: "healthy", true: "dark"}[state.dark]
		if state.dark && p.Gateway.Trouble() != wire.FaultUplink {
			reason = "failing: " + p.Gateway.Fault.String()
		}
		l.Emit(control.Event{Kind: control.EventUplink, To: p.Name, Reason: reason})
	}
}

func (l *eventLog) recordClient(now time.Time, mac addr.MAC) {
	state, group := l.clients[mac], l.view.DataGroup(mac)
	lease, leased := l.view.Lease(mac)
	if leased && lease.Idle {
		return
	}
	e := control.Event{Client: mac, From: l.view.Name(state.router)}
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
	if l.clients[mac] = state; !leased {
		delete(l.clients, mac)
	}
	if e.Kind != "" && l.ready { // what a starting node learns is no news
		l.Emit(e)
	}
}

// Events returns the remembered events after a number. Any goroutine may call it.
func (l *eventLog) Events(after uint64) []control.Event {
	return loop.Ask(l.loop, func(time.Time) []control.Event {
		newer := min(l.seq-min(after, l.seq), uint64(len(l.events)))
		return append([]control.Event{}, l.events[len(l.events)-int(newer):]...)
	})
}
