package agent

import (
	"context"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/radio"
)

const (
	// Steered routers decide by the signal; the others only show it.
	steeredPoll = 250 * time.Millisecond
	otherPoll   = 5 * time.Second
	// staleSignal is the age at which a station's last signal says nothing.
	staleSignal = 5 * time.Second
)

// watchRadio adds what nl80211 knows. Without a radio the frames alone do.
func (a *agent) watchRadio() {
	access := a.Settings.Access
	if access.Monitor != "" {
		go a.keepUp(func(ctx context.Context) error { return radio.Overhear(ctx, access.Monitor, a.overhearer()) })
	}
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
		for a.sleep(poll) {
			if stations, err := r.Stations(access.Interface); err == nil && len(stations) > 0 {
				a.Do(func(now time.Time) { a.event(now, func() { a.takeStations(now, stations) }) })
			}
		}
	}()
	if access.Mode == config.Associated {
		go a.keepUp(func(ctx context.Context) error {
			return r.Departures(ctx, access.Interface, func(mac addr.MAC) {
				a.Do(func(now time.Time) { a.event(now, func() { a.machine.Departed(now, mac) }) })
			})
		})
	}
}

func (a *agent) takeStations(now time.Time, stations []radio.Station) {
	for _, s := range stations {
		if s.Inactive > staleSignal {
			s.Signal = 0
		}
		a.machine.Listed(now, s.MAC, s.Signal)
	}
}

// overhearer passes on one frame of each station per active interval, so that
// the loop's work does not grow with the traffic.
func (a *agent) overhearer() func(radio.Frame) {
	var turnAt time.Time
	sampled := map[addr.MAC]bool{}
	return func(f radio.Frame) {
		if now := time.Now(); now.After(turnAt) {
			turnAt = now.Add(a.Settings.Handoff.ActiveInterval)
			clear(sampled)
		}
		if sampled[f.From] || len(sampled) >= a.Settings.Access.MaxClients {
			return
		}
		sampled[f.From] = true
		a.Do(func(now time.Time) {
			a.Count("frames_overheard")
			a.event(now, func() { a.machine.Overheard(now, f.From, f.Signal, f.Retry) })
		})
	}
}

// keepUp runs a listener again whenever its interface has gone and come back.
func (a *agent) keepUp(listen func(context.Context) error) {
	for listen(a.Context()) != nil && a.sleep(time.Second/2) {
		a.Log.Debug("listening to the radio again")
	}
}

func (a *agent) sleep(d time.Duration) bool {
	select {
	case <-a.Context().Done():
		return false
	case <-time.After(d):
		return true
	}
}
