package uplink

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

// reliefAge is how long another gateway must have been at hand for flows to be
// given up to it, beyond the way there. It may be this very uplink, come back a
// moment before its checks show it.
const reliefAge = time.Second

// Line is the uplink in one family. It belongs to the node's loop.
type Line struct {
	node    Node
	monitor *Monitor
	state   State
	timer   *loop.Timer
	abandon func()
	// abandoned is set from when its flows have been given up until it works again.
	abandoned bool
	// reliefSince is since when a working gateway has been in reach, or zero.
	reliefSince time.Time
}

// Watch calls changed when the announcer's Publish is due, and abandon when the
// family's flows are to be given up.
func Watch(n Node, settings config.Uplink, family addr.Family, changed func(time.Time), abandon func()) (*Line, error) {
	monitor, err := Open(settings, family)
	if err != nil {
		return nil, err
	}
	l := &Line{node: n, monitor: monitor, state: monitor.State(), abandon: abandon, timer: n.NewTimer(changed)}
	n.OnClose(monitor.Close)
	n.Go(func() {
		monitor.Run(n.Context(), func(state State) { n.Do(func(now time.Time) { l.follow(now, state) }) })
	})
	return l, nil
}

// Address is the last that the uplink had, with its subnet.
func (l *Line) Address() netip.Prefix { return l.state.Address }

// Others are its further addresses. Only IPv6 tells of any.
func (l *Line) Others() Others { return l.state.Others }

// Working lists the addresses under which flows can go on.
func (l *Line) Working() []netip.Addr {
	var working []netip.Addr
	for _, own := range append(l.state.Others[:], Other{Prefix: l.state.Address}) {
		if own.IsValid() && !own.Silent {
			working = append(working, own.Addr())
		}
	}
	slices.SortFunc(working, netip.Addr.Compare)
	return working
}

// MTU is the uplink's.
func (l *Line) MTU() int { return l.state.MTU }

// Detour returns the next hop, and whether the main table does not lead there.
func (l *Line) Detour() (nextHop netip.Addr, needed bool) { return l.state.NextHop, l.state.Detour }

// Targets returns the hosts that are pinged, and whether there is a way to them.
func (l *Line) Targets() ([]netip.Addr, bool) {
	return l.monitor.targets(l.state.NextHop), l.state.Routed
}

// CheckFrom has the checks prove that an address of the mesh is routed to this uplink.
func (l *Line) CheckFrom(a netip.Addr) { l.monitor.routed.Store(&a) }

// HeardCall says that a call's packet has passed.
func (l *Line) HeardCall() { l.monitor.HeardCall() }

func (l *Line) follow(now time.Time, state State) {
	before := l.state
	if l.state = state; state.Load != before.Load {
		l.node.Publish(wire.Record{Load: &state.Load})
	}
	if before.Load = state.Load; state != before {
		l.timer.Set(now)
	}
}

// giveUp ends the flows of a line that carries nothing, so that their applications
// reconnect, but only if one of some other gateways gives them a way to. Cut says
// that the machine drops them.
func (l *Line) giveUp(now time.Time, inUse, cut bool, others []*linkstate.Peer) {
	hopeless, relieved := l.state.Hopeless || cut, false
	if len(others) == 0 {
		l.reliefSince = time.Time{}
	} else {
		l.reliefSince = cmp.Or(l.reliefSince, now)
		from := l.reliefSince.Add(reliefAge + others[0].Wait())
		if relieved = !now.Before(from); hopeless && !relieved {
			l.timer.SetBy(from)
		}
	}
	switch {
	case inUse || l.state.Fault == "" && !cut:
		l.abandoned = false
	case hopeless && relieved && !l.abandoned:
		l.abandoned = true
		l.abandon()
	}
}
