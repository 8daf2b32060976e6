// Package roaming shortens the radio's part of a roam. It decides where the access
// points' keys go (802.11r), which neighbours they name to their clients (802.11k),
// and which clients are asked to move (802.11v). It is pure.
package roaming

import (
	"bytes"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	// SurveyInterval is how often Advise is to be called for each access point.
	SurveyInterval = 2 * time.Second

	// maxNeighbours is about as many as a phone reads.
	maxNeighbours = 6
	// A client that shows up elsewhere within roamTime of its last frame here has roamed.
	roamTime = 15 * time.Second
	// Each roam scales the weight of the earlier ones by roamDecay, until they are below roamFloor.
	roamDecay, roamFloor = 0.98, 0.1

	// A client clings once weakSurveys in a row have heard it below weakSignal, in dBm.
	weakSignal, goodSignal = -75, -67
	weakSurveys            = 3
	// It is asked maxRequests times, with pauses that double.
	maxRequests  = 3
	requestPause = 30 * time.Second
	// It is not offered the trailLength routers that it left last, for settleTime and until its signal has been good.
	trailLength = 4
	settleTime  = 2 * time.Minute

	// keyFramesPerSecond bounds what strangers can make a router send by asking for transitions.
	keyFramesPerSecond = 200
)

// Output carries out the machine's actions.
type Output interface {
	Publish(wire.Record) bool
	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	// Deliver hands a key frame to this router's access points.
	Deliver(frame []byte)
	Count(counter string)
}

// Machine is one router's part.
type Machine struct {
	view *linkstate.View
	out  Output

	own       []wire.AccessPoint
	keyFrames *rate.Limiter
	// roams weighs the routers to which our clients have gone.
	roams   map[addr.NodeID]float64
	clients map[addr.MAC]*client
}

// client is kept for all in the mesh, so that a router knows where a newcomer has been.
type client struct {
	router addr.NodeID
	trail  []departure
	stay
}

type departure struct {
	from addr.NodeID
	at   time.Time
}

// New returns a machine that knows of no access point.
func New(view *linkstate.View, out Output) *Machine {
	return &Machine{
		view: view, out: out, keyFrames: rate.NewLimiter(keyFramesPerSecond, keyFramesPerSecond),
		roams: map[addr.NodeID]float64{}, clients: map[addr.MAC]*client{},
	}
}

// SetAccessPoints tells the mesh of those that this router now runs.
func (m *Machine) SetAccessPoints(own []wire.AccessPoint) {
	m.own = own[:min(len(own), wire.MaxAccessPoints)]
	if !slices.EqualFunc(m.own, m.view.Self().AccessPoints, func(a, b wire.AccessPoint) bool {
		return a.BSSID == b.BSSID && a.SSID == b.SSID && bytes.Equal(a.Report, b.Report)
	}) {
		m.out.Publish(wire.Record{AccessPoints: &wire.AccessPoints{All: m.own}})
	}
}

// Changed follows the clients from router to router.
func (m *Machine) Changed(now time.Time, change linkstate.Change) {
	for _, mac := range change.Clients {
		lease, leased := m.view.Lease(mac)
		switch c := m.clients[mac]; {
		case !leased:
			delete(m.clients, mac)
		case c == nil:
			m.clients[mac] = &client{router: lease.Router.ID}
		case c.router != lease.Router.ID && !lease.Away:
			if now.Sub(c.heardAt) < roamTime {
				m.learnRoam(lease.Router.ID)
			}
			c.trail = append(c.trail[max(len(c.trail)-trailLength+1, 0):], departure{c.router, now})
			c.router, c.stay = lease.Router.ID, stay{}
		}
	}
}
