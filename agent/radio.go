package agent

import (
	"context"
	"time"

	"smesh/agent/handoff"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/node/loop"
	"smesh/shared/radio"
)

const (
	// Steered routers decide by the signal; the others only show it.
	steeredPoll = 250 * time.Millisecond
	otherPoll   = 5 * time.Second
	// staleSignal is the age at which a station's last signal says nothing.
	staleSignal = 5 * time.Second
)

// stations adds what nl80211 knows of them. Without a radio the frames alone do.
type stations struct {
	node interface {
		loop.Doer
		Sleep(time.Duration) bool
		Count(counter string)
	}
	settings config.Settings
	port     dataplane.Port
	event    events
}

// overhear is for the monitor interface, which hears every network.
func (s stations) overhear() {
	if monitor := s.settings.Access.Monitor; monitor != "" {
		go s.keepUp(func(ctx context.Context) error { return radio.Overhear(ctx, monitor, s.overhearer()) })
	}
}

func (s stations) watch() {
	access := s.settings.Access
	r, err := radio.Open()
	if err != nil {
		return
	}
	poll := otherPoll
	if access.Mode == config.Steered {
		poll = steeredPoll
	}
	go func() {
		defer r.Close()
		for s.node.Sleep(poll) {
			listed, _ := r.Stations(s.port.Interface) // none, unless it is a radio
			for _, station := range listed {
				if station.Inactive > staleSignal {
					station.Signal = 0
				}
				s.tell(handoff.Station{Sign: handoff.Listed, MAC: station.MAC, Signal: station.Signal})
			}
		}
	}()
	if access.Mode == config.Associated {
		go s.keepUp(func(ctx context.Context) error {
			return r.Departures(ctx, s.port.Interface, func(mac addr.MAC) { s.tell(handoff.Station{Sign: handoff.Departed, MAC: mac}) })
		})
	}
}

func (s stations) tell(station handoff.Station) {
	s.node.Do(func(now time.Time) {
		s.event(now, func(m *handoff.Machine) {
			if station.Sign == handoff.Overheard || m.IsOn(station.MAC, s.port.Network) {
				m.Station(now, station)
			}
		})
	})
}

// overhearer passes on one frame of each station per active interval, so that
// the loop's work does not grow with the traffic.
func (s stations) overhearer() func(radio.Frame) {
	var turnAt time.Time
	sampled := map[addr.MAC]bool{}
	return func(f radio.Frame) {
		if now := time.Now(); now.After(turnAt) {
			turnAt = now.Add(s.settings.Handoff.ActiveInterval)
			clear(sampled)
		}
		if !sampled[f.From] && len(sampled) < s.settings.Access.MaxClients {
			sampled[f.From] = true
			s.node.Count("frames_overheard")
			s.tell(handoff.Station{Sign: handoff.Overheard, MAC: f.From, Signal: f.Signal, Retry: f.Retry})
		}
	}
}

// keepUp runs a listener again whenever its interface has gone and come back.
func (s stations) keepUp(listen func(context.Context) error) {
	for again := true; again; {
		again = listen(s.node.Context()) != nil && s.node.Sleep(time.Second/2)
	}
}
