// Package discovery lets DNS-SD cross routers, with no multicast on the backbone.
//
// A router learns by mDNS what its own clients offer (offers.go), and announces
// only a digest of its catalogue of each type. A router whose clients browse for
// that type fetches the catalogue (catalogues.go), and answers them from its copy
// (answers.go). The machine is pure: events and the time go in, and actions come out.
package discovery

import (
	"cmp"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// Port is mDNS's.
const Port = 5353

// Group is where mDNS is sent.
var Group = netip.AddrFrom4([4]byte{224, 0, 0, 251})

const (
	// soon is the pace of the machine while something is under way.
	soon = 100 * time.Millisecond
	// departure is how long what a client offers outlasts its move, for the next router to learn it.
	departure = 10 * time.Second

	packetsPerSecond = 10
	packetBurst      = 50
)

// Output takes the machine's actions.
type Output interface {
	// Emit sends mDNS in a frame to one client. The destination is Group or the client.
	Emit(client *wire.Client, to netip.AddrPort, payload []byte)
	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	Publish(wire.Record) bool
	Count(counter string)
}

// Config is what the machine is told.
type Config struct {
	Types []wire.ServiceType
	// Reaches reports whether the clients of one network may open connections to those of another.
	Reaches func(from, to string) bool
}

// Machine is one router's discovery.
type Machine struct {
	cfg   Config
	view  *linkstate.View
	out   Output
	types map[name]wire.ServiceType

	clients map[addr.MAC]*client
	own     ownCatalogues
	copies  map[source]*catalogueCopy
	// browsed says that some client here has asked about some type.
	browsed bool
	// directory is what the copies hold, as it is shown to clients, oldest first.
	directory []entry
	// stale says that the copies which are wanted, or the directory, must be worked out again.
	stale   bool
	shownAt time.Time
	// dueAt is when some client next needs attention.
	dueAt time.Time
}

// client is one that this router serves, or has just served.
type client struct {
	// lease is the last that was this router's. leftAt is zero while it still is.
	lease  *wire.Client
	leftAt time.Time
	budget *rate.Limiter

	offers   map[name]*offer
	askAt    time.Time
	askPause time.Duration

	questions map[question]asking
}

// New returns a machine that follows the view.
func New(now time.Time, cfg Config, view *linkstate.View, out Output) *Machine {
	m := &Machine{
		cfg: cfg, view: view, out: out, types: map[name]wire.ServiceType{},
		clients: map[addr.MAC]*client{}, copies: map[source]*catalogueCopy{}, own: newOwnCatalogues(now),
	}
	for _, t := range cfg.Types {
		m.types[local(string(t))] = t
	}
	return m
}

// Changed follows the view.
func (m *Machine) Changed(now time.Time, change linkstate.Change) {
	for _, mac := range change.Clients {
		m.follow(now, mac)
	}
	m.stale = m.stale || len(m.copies) > 0 && len(change.Clients) > 0 || m.browsed && len(change.Nodes) > 0
}

func (m *Machine) follow(now time.Time, mac addr.MAC) {
	lease, leased := m.view.Lease(mac)
	c, here := m.clients[mac], leased && lease.Router == m.view.Self() && !lease.Away && !lease.Only6.IsValid()
	switch {
	case here && (c == nil || !c.leftAt.IsZero() || c.lease.Address != lease.Address || c.lease.Network != lease.Network):
		c = cmp.Or(c, &client{})
		m.clients[mac] = c
		c.leftAt, c.askAt, c.askPause = time.Time{}, now.Add(soon), 0
		m.attendBy(c.askAt)
		fallthrough
	case here:
		c.lease = lease.Client
	case c != nil && c.leftAt.IsZero():
		if c.leftAt = now; leased && lease.Router != m.view.Self() {
			m.handOver(c, lease.Router.ID)
		}
	}
}

// Heard takes mDNS from a station.
func (m *Machine) Heard(now time.Time, station addr.MAC, from netip.AddrPort, payload []byte) {
	lease, _ := m.view.Holder(from.Addr())
	if lease.Client == nil || lease.Station() != station {
		return
	}
	c := m.clients[lease.MAC]
	if c == nil || !c.leftAt.IsZero() { // its own router answers
		return
	}
	if c.budget == nil {
		c.budget = rate.NewLimiter(packetsPerSecond, packetBurst)
	}
	if !c.budget.AllowN(now, 1) {
		m.out.Count("discovery_refused")
		return
	}
	switch heard, ok := parse(payload); {
	case !ok:
		m.out.Count("access_malformed")
	case !heard.response && !heard.probe:
		m.asked(now, c, from, heard)
	case heard.response && from.Port() == Port:
		m.learn(now, c, heard)
		m.attendBy(now.Add(soon))
	}
}

// Received takes another router's message.
func (m *Machine) Received(now time.Time, from addr.NodeID, d wire.Discovery) {
	switch {
	case d.Fetch != nil:
		m.serve(from, *d.Fetch)
	case d.Part != nil:
		m.takePart(now, from, *d.Part)
	case d.Browser != nil:
		m.takeOver(now, *d.Browser)
	}
}

// Tick does what is due, and returns when more will be. It must follow every event.
func (m *Machine) Tick(now time.Time) time.Time {
	if !now.Before(m.dueAt) {
		m.dueAt = now.Add(time.Second)
		for mac, c := range m.clients {
			m.attend(now, mac, c)
		}
	}
	m.publish(now)
	if m.stale && now.Sub(m.shownAt) >= soon {
		m.stale, m.shownAt = false, now
		m.chooseCopies()
		m.show()
	}
	if fetching := m.fetch(now); fetching || m.stale || m.own.stale {
		return now.Add(soon)
	}
	return m.dueAt
}

func (m *Machine) attendBy(at time.Time) {
	if at.Before(m.dueAt) {
		m.dueAt = at
	}
}

func (m *Machine) attend(now time.Time, mac addr.MAC, c *client) {
	m.expireOffers(now, c)
	for q, a := range c.questions {
		if now.After(a.until) {
			delete(c.questions, q)
			m.stale = true
		}
	}
	switch {
	case c.leftAt.IsZero():
		m.ask(now, c)
	case now.Sub(c.leftAt) > departure:
		delete(m.clients, mac)
		m.own.stale, m.stale = m.own.stale || len(c.offers) > 0, m.stale || len(c.questions) > 0
	}
}

func (m *Machine) tell(to addr.NodeID, d wire.Discovery) {
	m.out.Count("discovery_sent")
	m.out.Send(to, wire.ChannelDiscovery, wire.Encode(d))
}
