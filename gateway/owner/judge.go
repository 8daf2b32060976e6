package owner

import (
	"iter"
	"slices"
	"time"

	"smesh/shared/addr"
)

// list is what another gateway said that it owns of one client's flows.
type list struct {
	at      time.Time
	replied map[Flow]bool
}

// judge turns the other gateways' lists into forwarding.
func (m *Machine) judge(c *client, own []Claim) {
	mine := &list{at: m.now, replied: make(map[Flow]bool, len(own))}
	for _, claim := range own {
		mine.replied[claim.Flow] = claim.Replied
	}
	forwards := make(map[Flow]addr.NodeID, len(c.forwards))
	contested := map[Flow]bool{}
	for id, l := range c.lists {
		for f := range l.replied {
			if _, ours := mine.replied[f]; ours || forwards[f] != 0 {
				contested[f] = true
			}
			forwards[f] = id
		}
	}
	lost := map[addr.NodeID][]Claim{}
	for f := range contested {
		if forwards[f] = m.decide(c, f, mine, lost); forwards[f] == 0 {
			delete(forwards, f)
		}
	}
	for _, id := range sorted(lost) {
		for _, part := range pack(lost[id]) {
			m.send(id, Message{Disown: &Disown{c.address, part}})
		}
		m.ask(c, id, retry) // to see that it took effect
	}
	m.stick(c, forwards, mine)
	for id, l := range c.lists {
		if len(l.replied) == 0 {
			delete(c.lists, id)
		}
	}
	m.setForwards(c, forwards)
	m.placeHeld(c)
}

// longestWait is by how much the lists that one round draws can differ in age.
func (m *Machine) longestWait(c *client) (longest time.Duration) {
	for id := range c.lists {
		longest = max(longest, m.wait(id))
	}
	return longest
}

// decide applies the paper's rule for a double claim: a reply seen, then the
// lowest address. It returns the gateway to forward to, if any.
func (m *Machine) decide(c *client, f Flow, mine *list, lost map[addr.NodeID][]Claim) addr.NodeID {
	type claimant struct {
		Gateway
		*list
	}
	var claimants []claimant
	if _, ok := mine.replied[f]; ok {
		claimants = append(claimants, claimant{m.self, mine})
	}
	stale := false
	for _, id := range sorted(c.lists) {
		l := c.lists[id]
		if _, ok := l.replied[f]; !ok {
			continue
		}
		claimants = append(claimants, claimant{m.peers[id].Gateway, l})
		if m.now.Sub(l.at) > fresh+m.longestWait(c) {
			stale = true
			if c.asks[id] == nil {
				m.ask(c, id, 0)
			}
		}
	}
	winner := slices.MinFunc(claimants, func(a, b claimant) int {
		switch {
		case a.replied[f] == b.replied[f]:
			return a.Address.Compare(b.Address)
		case a.replied[f]:
			return -1
		}
		return 1
	})
	if stale { // nobody loses a flow on old evidence
		winner = slices.MaxFunc(claimants, func(a, b claimant) int { return a.at.Compare(b.at) })
	}
	for _, loser := range claimants {
		if stale || loser == winner {
			continue
		}
		delete(loser.replied, f)
		if loser.list == mine {
			m.out.Forget = append(m.out.Forget, f)
		} else {
			lost[loser.ID] = append(lost[loser.ID], Claim{Flow: f})
		}
	}
	if winner.list == mine {
		return 0
	}
	return winner.ID
}

func (m *Machine) setForwards(c *client, forwards map[Flow]addr.NodeID) {
	for f := range c.forwards {
		if forwards[f] == 0 {
			put(&m.out.Forward, f, 0)
		}
	}
	for f, id := range forwards {
		if c.forwards[f] != id {
			put(&m.out.Forward, f, id)
		}
	}
	c.forwards = forwards
}

// learn records one claim, and forwards the flow without waiting for judge.
func (m *Machine) learn(c *client, f Flow, id addr.NodeID) {
	if c.lists[id] == nil {
		put(&c.lists, id, &list{replied: map[Flow]bool{}})
	}
	if _, listed := c.lists[id].replied[f]; !listed && !f.IsGroup() {
		c.lists[id].replied[f] = true
	}
	put(&c.forwards, f, id)
	put(&m.out.Forward, f, id)
}

// linger sets the end of forwarding for a client that has moved to another gateway.
func (m *Machine) linger(c *client, to addr.NodeID) {
	if c.away && !c.settled {
		c.review = m.now.Add(Linger + m.wait(to))
	}
}

// review keeps forwarding from outliving the flows, or the client's stay. To be
// settled elsewhere does not end that stay: a router keeps sending its old flows
// here, whichever gateway gets the new ones.
func (m *Machine) review(c *client) {
	if len(c.lists) == 0 || c.round != nil || c.judgeAt != 0 || !m.reached(&c.due, c.review) {
		return
	}
	c.review = m.now.Add(Refresh)
	m.reached(&c.due, c.review)
	for _, id := range sorted(c.lists) {
		// A gateway that knows no Peek would lose the client to each refresh.
		if c.settled || !c.away && (m.peers[id].known || id != c.taker) {
			m.ask(c, id, 0)
		} else {
			m.dropList(c, id)
		}
	}
}

// dropList ends the forwarding to one gateway, and returns the flows.
func (m *Machine) dropList(c *client, id addr.NodeID) (flows []Flow) {
	delete(c.lists, id)
	for f, to := range c.forwards {
		if to == id {
			delete(c.forwards, f)
			put(&m.out.Forward, f, 0)
			flows = append(flows, f)
		}
	}
	return flows
}

// Adopt takes over a forwarding entry that an earlier run left in the kernel,
// and asks whether it still holds. The owner is 0 unless SetGateways has named it.
func (m *Machine) Adopt(now time.Time, f Flow, id addr.NodeID) {
	m.now = now
	c := m.client(ClientOf(f.Client))
	if c == nil {
		return
	}
	if m.counts(id) {
		m.learn(c, f, id)
	}
	c.stranded = c.stranded || id == 0
	m.beginRound(c)
	m.advance(c)
}

// Forwarded yields the flows that go to other gateways, with their owners.
func (m *Machine) Forwarded() iter.Seq2[Flow, addr.NodeID] {
	return func(yield func(Flow, addr.NodeID) bool) {
		for _, c := range m.clients {
			for f, id := range c.forwards {
				if !f.IsGroup() && !yield(f, id) {
					return
				}
			}
		}
	}
}
