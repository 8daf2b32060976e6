package owner

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
)

// A gateway is a candidate for a client while it may own one of the client's
// flows. The others learn that thus:
//
//   - It admits no flow without asking them all, and the ask makes it a candidate.
//   - Gateways that meet take a census of each other, for the asks that they missed.
//     Until it is in, the other is a candidate for every client.
//   - It resigns once it has no flow left and admits none.
//
// An ask may still be on its way when the client turns up elsewhere. So the
// gateways near the router that a client has just left are suspected for as long
// as an ask can take, and so are those that an answer names.

// candidacy is what this gateway and one other know of each other's clients.
type candidacy struct {
	// known is set once its census is complete.
	known bool
	// standing holds its clients, each with the serial of the latest word. All
	// of a gateway's serials and editions come from one counter.
	standing  map[netip.Addr]uint64
	suspected map[netip.Addr]time.Time

	census *Census // unanswered
	asking repeater
	// met is the last meeting that it has told of.
	met uint64

	// listens is set once it has taken a census, and so will want to be told.
	listens bool
	untold  map[netip.Addr]bool
	resign  *Resign // not yet noted
	telling repeater
}

func (m *Machine) isCandidate(id addr.NodeID, client netip.Addr) bool {
	p := m.peers[id]
	return !p.known || p.standing[client] != 0 || m.now.Before(p.suspected[client])
}

// Charges returns the clients for which this gateway is a candidate, and so may get packets.
func (m *Machine) Charges() (clients []netip.Addr) {
	for address, c := range m.clients {
		if c.candidate {
			clients = append(clients, address)
		}
	}
	return clients
}

// stands records that the gateway, which may not have been met yet, is a candidate.
func (p *member) stands(client netip.Addr, serial uint64) {
	switch {
	case p == nil:
	case len(p.standing) >= MaxClients && p.standing[client] == 0:
		p.known = false
	case !later(p.standing[client], serial):
		put(&p.standing, client, serial)
	}
}

// resigns reports false if it has stood again since.
func (p *member) resigns(client netip.Addr, serial uint64) bool {
	if later(p.standing[client], serial) {
		return false
	}
	delete(p.standing, client)
	delete(p.suspected, client)
	return true
}

// later compares serials. Those of different runs have no order.
func later(a, b uint64) bool { return a>>32 == b>>32 && a > b }

// Suspect names gateways that may have admitted a client's flow a moment ago.
func (m *Machine) Suspect(now time.Time, client netip.Addr, gateways []addr.NodeID) {
	m.now = now
	for _, id := range gateways {
		m.suspect(id, client)
	}
}

func (m *Machine) suspect(id addr.NodeID, client netip.Addr) {
	if p := m.peers[id]; p != nil && len(p.suspected) < MaxClients {
		put(&p.suspected, client, m.now.Add(p.grace()))
	}
}

// others returns the candidates to name in an answer.
func (m *Machine) others(c *client, asker addr.NodeID) []addr.NodeID {
	ids := slices.DeleteFunc(sorted(m.peers), func(id addr.NodeID) bool {
		return id == asker || !m.peers[id].known || m.peers[id].standing[c.address] == 0
	})
	return ids[:min(len(ids), maxOthers)]
}

func (m *Machine) beginCensus(p *member, met bool) {
	m.serial++
	census := &Census{Serial: m.serial}
	if met {
		census.Met = m.serial
	} else if p.census != nil {
		census.Met = p.census.Met
	}
	p.known, p.standing, p.census, p.asking = false, nil, census, repeater{}
}

func (m *Machine) hearCandidacy(p *member, message Message) {
	switch {
	case message.Census != nil:
		m.answerCensus(p, *message.Census)
	case message.Roster != nil && p.census != nil && p.census.Serial == message.Roster.Serial:
		m.takeRoster(p, *message.Roster)
	case message.Resign != nil:
		m.send(p.ID, Message{Noted: message.Resign.Serial})
		for _, address := range message.Resign.Clients {
			if c := m.clients[address]; p.resigns(address, message.Resign.Serial) && c != nil {
				m.dropList(c, p.ID)
				m.advance(c)
			}
		}
	case p.resign != nil && p.resign.Serial == message.Noted:
		p.resign = nil
	}
	m.repeatCandidacy(p)
}

func (m *Machine) answerCensus(p *member, census Census) {
	if p.listens = true; census.Met != 0 && census.Met != p.met {
		p.met = census.Met
		m.beginCensus(p, false)
	}
	if !m.surveyed {
		return
	}
	var clients []netip.Addr
	for address, c := range m.clients {
		if c.candidate && census.After.Less(address) {
			clients = append(clients, address)
		}
	}
	slices.SortFunc(clients, netip.Addr.Compare)
	m.serial++
	m.send(p.ID, Message{Roster: &Roster{census.Serial, m.serial, page(clients), len(clients) > len(page(clients))}})
}

func (m *Machine) takeRoster(p *member, roster Roster) {
	p.known, p.census, p.asking = !roster.More, nil, repeater{}
	for _, address := range roster.Clients {
		p.stands(address, roster.Edition)
	}
	if roster.More {
		m.serial++
		p.census = &Census{Serial: m.serial, After: roster.Clients[len(roster.Clients)-1]}
	}
}

func (m *Machine) repeatCandidacy(p *member) {
	if p.census != nil && (p.listens || p.asking.tries < maxCensusTries) && m.due(&m.wake, &p.asking, slowRetry, p.ID) {
		m.send(p.ID, Message{Census: p.census})
	}
	if p.resign == nil && len(p.untold) > 0 {
		clients := slices.SortedFunc(maps.Keys(p.untold), netip.Addr.Compare)
		m.serial++
		p.resign, p.telling = &Resign{m.serial, page(clients)}, repeater{}
		for _, address := range p.resign.Clients {
			delete(p.untold, address)
		}
	}
	if p.resign != nil && m.due(&m.wake, &p.telling, slowRetry, p.ID) {
		m.send(p.ID, Message{Resign: p.resign})
	}
}
