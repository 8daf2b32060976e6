package roaming

import (
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// Station is what an access point's radio knows of one.
type Station struct {
	MAC addr.MAC
	// Signal is that of the last frame in dBm, or 0, and Inactive is that frame's age.
	Signal   int
	Inactive time.Duration
}

// Advice is what an access point is to tell its clients.
type Advice struct {
	Neighbours []Report
	Requests   []Request
}

// Request asks a station to move. It is free to stay.
type Request struct {
	Station addr.MAC
	To      []Report
}

// stay is what is known of a client's time at this router.
type stay struct {
	heardAt time.Time
	wasGood bool
	// weak counts surveys, and requests those made since the signal was last good.
	weak, requests int
	quietUntil     time.Time
}

// Advise takes a survey of one of this router's access points.
func (m *Machine) Advise(now time.Time, point wire.AccessPoint, stations []Station) (advice Advice) {
	if !Report(point.Report).Valid() {
		return advice
	}
	neighbours, self := m.neighbours(point), m.view.Self().ID
	for _, n := range neighbours {
		advice.Neighbours = append(advice.Neighbours, n.report)
	}
	for _, s := range stations {
		// A radio goes on listing a station that has left it.
		c := m.clients[s.MAC]
		if c == nil || c.router != self || s.Inactive > SurveyInterval || !c.clings(now, s) {
			continue
		}
		request := Request{Station: s.MAC}
		for _, n := range neighbours {
			if n.router != self && !c.fled(now, n.router) {
				request.To = append(request.To, n.report)
			}
		}
		if len(request.To) > 0 {
			c.quietUntil = now.Add(requestPause << c.requests)
			c.requests++
			advice.Requests = append(advice.Requests, request)
		}
	}
	return advice
}

// clings takes a fresh signal, and reports whether it is time to ask.
func (s *stay) clings(now time.Time, heard Station) bool {
	s.heardAt = now.Add(-heard.Inactive)
	switch {
	case heard.Signal == 0:
	case heard.Signal < weakSignal:
		s.weak++
	case heard.Signal < goodSignal:
		s.weak = 0
	default:
		s.weak, s.requests, s.wasGood = 0, 0, true
	}
	return s.weak >= weakSurveys && s.requests < maxRequests && !now.Before(s.quietUntil)
}

// fled reports whether to offer a router would be to bounce the client back.
func (c *client) fled(now time.Time, router addr.NodeID) bool {
	return slices.ContainsFunc(c.trail, func(d departure) bool {
		return d.from == router && (!c.wasGood || now.Sub(d.at) < settleTime)
	})
}
