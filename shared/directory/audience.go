package directory

import (
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// audience is who is told of all of this router's claims, unasked.
type audience struct {
	// registrar passes them on to all gateways, and answers our questions. A gateway is its own.
	registrar addr.NodeID
	// outlets are the gateways that our clients' packets go to, with the exits.
	outlets []addr.NodeID
	// neighbours are the routers to which a client is likely to go next. Steered ones
	// are not among them: they hear a client long before, and follow it then.
	neighbours []addr.NodeID
	// members is all of these, as they were last told.
	members []addr.NodeID

	// near are the steered routers that may be competing for a new client.
	near []addr.NodeID
	// gateways are all that are in reach.
	gateways []addr.NodeID
	// sessions holds the run of each node in reach.
	sessions map[addr.NodeID]wire.Session
}

func (a *audience) reset() {
	*a = audience{outlets: a.outlets, sessions: map[addr.NodeID]wire.Session{}}
}

// SetOutlets names the gateways that this router has chosen for its clients. It is to come before Changed.
func (m *Machine) SetOutlets(gateways ...addr.NodeID) { m.audience.outlets = gateways }

// Registrar returns the gateway that answers this node's questions, or zero.
func (m *Machine) Registrar() addr.NodeID { return m.audience.registrar }

// survey follows a change of the mesh. A node that is new to us, or has restarted, is told all that it is owed.
func (m *Machine) survey(now time.Time, nearest []*linkstate.Peer) {
	a, self := &m.audience, m.view.Self()
	before, registrar := a.members, a.registrar
	a.registrar, a.neighbours, a.near, a.gateways = nearest[0].ID, nil, nil, nil
	if m.isGateway() {
		a.registrar = self.ID
	}
	a.members = append([]addr.NodeID{a.registrar}, a.outlets...)
	met := map[addr.NodeID]bool{}
	for p := range m.view.Known() {
		if !p.Reachable || p == self {
			delete(a.sessions, p.ID)
			continue
		}
		if session, known := a.sessions[p.ID]; !known || session != p.Session {
			a.sessions[p.ID], met[p.ID] = p.Session, true
		}
		if p.Gateway != nil {
			a.gateways = append(a.gateways, p.ID)
		}
		steered := p.Mode == wire.Steered && self.Mode == wire.Steered
		switch {
		case p.IsExit():
			a.members = append(a.members, p.ID)
		case steered && m.view.Near(p):
			a.near = append(a.near, p.ID)
		case !steered && p.Mode != wire.NoAccess && slices.ContainsFunc(self.Links, func(l wire.Link) bool { return l.To == p.ID && !l.Internet }):
			a.neighbours = append(a.neighbours, p.ID)
		}
	}
	a.members = append(a.members, a.neighbours...)
	slices.Sort(a.members)
	if a.members = slices.Compact(a.members); len(met) > 0 || registrar != a.registrar || !slices.Equal(before, a.members) {
		for _, mac := range inOrder(m.files) {
			m.catchUp(now, m.files[mac], met, before, registrar != a.registrar)
		}
	}
	for _, mac := range inOrder(m.wanted) {
		m.pursue(now, mac)
	}
}

// catchUp tells of one file those who have just been met, or have joined the audience.
func (m *Machine) catchUp(now time.Time, f *file, met map[addr.NodeID]bool, before []addr.NodeID, newRegistrar bool) {
	a := &m.audience
	if met[f.source] {
		f.source = 0 // it has forgotten its followers
	}
	for _, c := range f.claims {
		if c.Live() && met[c.Router] && (c.firsthand || f.held(m.self())) {
			m.post(c.Router, prompt, f.mac)
		}
		for _, id := range a.gateways {
			if c.registered && met[id] {
				m.post(id, wide, f.mac)
			}
		}
	}
	if !f.held(m.self()) {
		return
	}
	for _, id := range before {
		if !slices.Contains(a.members, id) { // it may still count on our promise
			f.follow(now, id)
		}
	}
	for _, id := range a.members {
		switch {
		case id == a.registrar && (met[id] || newRegistrar):
			m.post(id, wide, f.mac) // the last one may have been lost before it had passed them on
		case met[id] || !slices.Contains(before, id):
			m.post(id, prompt, f.mac)
		}
	}
}

// spread tells all who need it of a change to a file in which we have a claim, or just had.
func (m *Machine) spread(now time.Time, f *file, isWide bool, except addr.NodeID) {
	a := &m.audience
	tell := func(id addr.NodeID) {
		if id != except {
			m.post(id, prompt, f.mac)
		}
	}
	for _, id := range a.members {
		tell(id)
	}
	for id, until := range f.followers {
		if now.Before(until) {
			tell(id)
		}
	}
	for _, c := range f.claims {
		if c.Live() {
			tell(c.Router)
		}
	}
	if isWide {
		m.post(a.registrar, wide, f.mac)
		for _, id := range a.near {
			tell(id)
		}
	}
	if m.isGateway() {
		if m.relay(f, isWide); isWide {
			m.showRivals(f)
		}
	}
}

// relay is the registrar's part.
func (m *Machine) relay(f *file, isWide bool) {
	for _, id := range m.audience.gateways {
		if isWide {
			m.post(id, wide, f.mac)
		} else {
			m.post(id, late, f.mac)
		}
	}
}
