package handoff

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// searchPause is the least time between one router's searches, of
	// searchSize addresses at most. It paces a flood, and waits for no answer.
	searchPause = 150 * time.Millisecond
	searchSize  = 8
	// searchProbes bounds what all searches together make a router send in a second.
	searchProbes = 50
	// unansweredToSearch is how many probes in a row make a client silent.
	unansweredToSearch = 2
	// After this many, the client is sought once a second.
	unansweredToSlow = 20
)

// searches finds silent clients (LCMIM): a router that has
// packets for one floods its address, and every router probes for it.
type searches struct {
	wanted []netip.Addr
	at     time.Time

	answered map[addr.NodeID]uint32
	probes   *rate.Limiter
}

// Unknown takes the destination of a station's packet for which no lease is
// known. It reports false if the station has had its share of searches.
func (m *Machine) Unknown(now time.Time, station addr.MAC, a netip.Addr) bool {
	if !m.book.Unheld(a) {
		return true
	}
	may := m.shares.maySearch(now, station)
	if may {
		m.seek(a)
	}
	return may
}

func (m *Machine) seek(a netip.Addr) {
	if s := &m.searches; len(s.wanted) < searchSize && !slices.Contains(s.wanted, a) {
		s.wanted = append(s.wanted, a)
	}
}

// watch checks on a client that has traffic and no heartbeats, and so may have gone without a word.
func (m *Machine) watch(now time.Time, c *client) time.Time {
	if c.claim == nil || !now.Before(c.activeUntil) {
		return time.Time{}
	}
	interval := m.interval(true)
	if c.unanswered >= unansweredToSlow {
		interval = time.Second
	}
	if due := c.probedAt.Add(interval); now.Before(due) {
		return due
	}
	if c.unanswered >= unansweredToSearch {
		m.seek(c.claim.Address)
	}
	c.probedAt = now
	c.unanswered++
	m.out.Probe(m.probe(c.claim, beat{}))
	return now.Add(interval)
}

func (m *Machine) search(now time.Time) time.Time {
	s := &m.searches
	if len(s.wanted) == 0 {
		return time.Time{}
	}
	if now.Before(s.at) {
		return s.at
	}
	m.out.Publish(wire.Record{Search: &wire.Search{Round: m.view.Self().Search.Round + 1, Addresses: s.wanted}})
	s.wanted, s.at = nil, now.Add(searchPause)
	return time.Time{}
}

func (m *Machine) answerSearch(now time.Time, id addr.NodeID) {
	s, p := &m.searches, m.view.Peer(id)
	if p == nil {
		delete(s.answered, id)
		return
	}
	if s.answered[id] == p.Search.Round {
		return
	}
	s.answered[id] = p.Search.Round
	for _, a := range p.Search.Addresses {
		m.mode.sought(now, a)
	}
}

// probeFor returns the client that it has probed by its MAC, if any.
func (m *Machine) probeFor(now time.Time, a netip.Addr) (mac addr.MAC, known bool) {
	if !m.plan.IsClient(a) || !m.searches.probes.AllowN(now, 1) {
		return mac, false
	}
	probe := m.probe(&wire.Client{MAC: addr.Broadcast, Address: a, Static: true}, beat{})
	lease, known := m.view.Holder(a)
	if known {
		mac, probe = lease.MAC, m.probe(lease.Client, beat{})
	} else {
		m.out.Inquire(now, a) // for the search's next round
	}
	m.out.Probe(probe)
	return mac, known
}
