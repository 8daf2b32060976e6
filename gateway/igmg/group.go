// Package igmg keeps the membership of the Internet Gateway Multicast Group with
// memberlist. Link state says which gateways can be reached; this says whether
// their daemons answer.
//
// memberlist speaks through the node's sealed datagrams, so it opens no port and
// needs no key of its own.
package igmg

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"smesh/gateway/owner"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// memberlist's timers are fixed once it runs, so they cannot follow the round
// trip. They need not: its verdict counts only for a gateway from which nothing
// arrives, and a late answer arrives as surely as a prompt one. Probes are slow,
// because link state notices a silent gateway much sooner, and because a daemon
// that restarts must not be declared dead.
const (
	probeInterval = 9 * time.Second
	// minSilence is how long a gateway must have been silent for a verdict to count.
	minSilence = 6 * time.Second
	// streamTimeout covers one exchange over the slowest line. It also spaces the joins.
	streamTimeout = 10 * time.Second
)

// Send passes a payload to another gateway. It is called from many goroutines.
type Send func(to addr.NodeID, channel wire.Channel, payload []byte)

// Group is this gateway's view of the IGMG. It is safe for concurrent use.
type Group struct {
	list      *memberlist.Memberlist
	transport *transport
	changed   func()
	joins     sync.WaitGroup

	mu      sync.Mutex
	alive   map[addr.NodeID]bool // false for those declared dead
	joining map[addr.NodeID]bool
	heard   map[addr.NodeID]time.Time
}

// Start creates the group with this gateway alone. It calls changed, which must
// not block, whenever a member comes or goes.
func Start(self addr.NodeID, send Send, changed func()) (*Group, error) {
	g := &Group{
		transport: newTransport(self, send), changed: changed,
		alive: map[addr.NodeID]bool{}, joining: map[addr.NodeID]bool{}, heard: map[addr.NodeID]time.Time{},
	}
	c := memberlist.DefaultLANConfig()
	c.Name, c.Transport, c.Events, c.LogOutput = self.String(), g.transport, events{g}, io.Discard
	c.BindPort, c.AdvertisePort = virtualPort, virtualPort
	c.ProbeInterval, c.ProbeTimeout, c.TCPTimeout = probeInterval, time.Second, streamTimeout
	c.SuspicionMult, c.SuspicionMaxTimeoutMult = 1, 2
	c.PushPullInterval, c.GossipInterval = 2*time.Minute, 500*time.Millisecond
	c.DisableTcpPings = true // streams take the same path as packets
	c.DeadNodeReclaimTime = time.Second
	c.UDPBufferSize = wire.MaxPayload - 16 // its checksum and label come on top
	var err error
	if g.list, err = memberlist.Create(c); err != nil {
		return nil, fmt.Errorf("start the IGMG: %w", err)
	}
	return g, nil
}

// Close stops without leaving: the kernel goes on translating, and the daemon
// may be back in a moment.
func (g *Group) Close() {
	_ = g.list.Shutdown() // never fails
	g.joins.Wait()
}

// Deliver takes a payload from another gateway, and reports whether it was well formed.
func (g *Group) Deliver(from addr.NodeID, channel wire.Channel, payload []byte) bool {
	g.mu.Lock()
	g.heard[from] = time.Now()
	g.mu.Unlock()
	if g.Dead(from) {
		g.Pardon(from)
		g.changed()
	}
	if channel == wire.ChannelGossipStream {
		return g.transport.deliverChunk(from, payload)
	}
	return g.transport.deliverPacket(from, payload)
}

// Dead reports whether memberlist has declared a gateway dead.
func (g *Group) Dead(id addr.NodeID) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	alive, known := g.alive[id]
	return known && !alive
}

// Pardon drops the verdict on a dead gateway, after newer word of it.
func (g *Group) Pardon(id addr.NodeID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.alive[id] {
		delete(g.alive, id)
	}
}

// Join contacts a gateway unless it is a live member, and reports whether it has
// begun to. memberlist never does that by itself after a long partition.
func (g *Group) Join(id addr.NodeID) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.alive[id] || g.joining[id] {
		return false
	}
	g.joining[id] = true
	g.joins.Go(func() {
		_, _ = g.list.Join([]string{virtualAddress(id).String()}) // the caller tries again
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.joining, id)
	})
	return true
}

type events struct{ *Group }

func (e events) NotifyJoin(n *memberlist.Node)  { e.set(n, true) }
func (e events) NotifyLeave(n *memberlist.Node) { e.set(n, false) }
func (events) NotifyUpdate(*memberlist.Node)    {}

func (e events) set(n *memberlist.Node, alive bool) {
	var id addr.NodeID
	if id.UnmarshalText([]byte(n.Name)) != nil {
		return
	}
	e.mu.Lock()
	if e.alive[id] = alive; !alive && time.Since(e.heard[id]) < minSilence {
		delete(e.alive, id) // slow, and to be joined again
	}
	e.mu.Unlock()
	e.changed()
}

// Node is what the group needs of its node.
type Node interface {
	View() *linkstate.View
	Do(func(time.Time)) bool
	Every(time.Duration, func(time.Time))
	OnClose(func())
	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	Handle(wire.Channel, func(now time.Time, from addr.NodeID, payload []byte))
	Count(counter string)
}

// Members is the group as the node's loop sees it.
type Members struct {
	view  *linkstate.View
	group *Group
	// sessions holds the run of each other gateway that link state shows.
	sessions map[addr.NodeID]wire.Session
}

// Watch calls changed on the loop whenever a member comes or goes.
func Watch(n Node, changed func(time.Time)) (_ *Members, err error) {
	s := &Members{view: n.View()}
	send := func(to addr.NodeID, channel wire.Channel, payload []byte) {
		n.Do(func(time.Time) { n.Send(to, channel, payload) })
	}
	if s.group, err = Start(s.view.Self().ID, send, func() { go n.Do(changed) }); err != nil {
		return nil, err
	}
	n.OnClose(s.group.Close)
	n.Every(time.Second, func(time.Time) {
		for id := range s.sessions { // in no order; one member tells of all the others
			if s.group.Join(id) {
				break
			}
		}
	})
	for _, channel := range []wire.Channel{wire.ChannelGossip, wire.ChannelGossipStream} {
		n.Handle(channel, func(_ time.Time, from addr.NodeID, payload []byte) {
			if !s.group.Deliver(from, channel, payload) {
				n.Count("igmg_malformed")
			}
		})
	}
	return s, nil
}

// Contacts returns a family's IGMG: the gateways that link state can reach, less those
// that memberlist has since declared dead. IPv6's is of those whose uplinks have had it.
func (s *Members) Contacts(family addr.Family) []owner.Contact {
	describe := func(p *linkstate.Peer) owner.Gateway {
		abandoned := p.Gateway != nil && addr.Pick(family, p.Gateway.Abandoned, p.Gateway.Abandoned6)
		return owner.Gateway{ID: p.ID, Address: p.Address, Abandoned: abandoned || s.view.Barred(p)}
	}
	gateways := []owner.Contact{{Gateway: describe(s.view.Self())}}
	member := func(p *linkstate.Peer) bool {
		return family == addr.IPv4 || p.Gateway != nil && p.Gateway.Uplink6.IsValid()
	}
	sessions := map[addr.NodeID]wire.Session{}
	for p := range s.view.Reachable() {
		if p.Gateway == nil || p.ID == s.view.Self().ID {
			continue
		}
		if sessions[p.ID] = p.Session; s.sessions[p.ID] != p.Session {
			s.group.Pardon(p.ID)
		}
		if !s.group.Dead(p.ID) && member(p) && member(s.view.Self()) {
			gateways = append(gateways, owner.Contact{Gateway: describe(p), Session: p.Session, Suspect: p.Suspect, Wait: p.Wait()})
		}
	}
	s.sessions = sessions
	return gateways
}
