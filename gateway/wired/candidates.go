package wired

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/standing"
	"smesh/shared/wire/seal"
)

const (
	// Attempts overlap, and any answer counts however late, so their pauses need not
	// follow the round trip.
	firstPause = 200 * time.Millisecond
	maxPause   = 500 * time.Millisecond
	// An announced address that has never answered is likely behind a NAT. Many such wait longer.
	hopelessPause = 10 * time.Second
	// resolveEvery awaits no answer: the resolver has its own timeouts.
	resolveEvery = 30 * time.Second
	// headStart is what IPv4 gets beyond IPv6's round trip. Its header leaves more room for PPPoE and the like.
	headStart = 150 * time.Millisecond
)

// candidate is an address at which a gateway may answer.
type candidate struct {
	id    addr.NodeID // of whoever last did
	pause time.Duration
	next  time.Time
	// since is the first of the answers that have lately come, and answered the last.
	since, answered time.Time
	// unrouted says that this machine has no way to it.
	unrouted bool
}

func (c *candidate) answers(now time.Time) bool { return now.Sub(c.answered) < unlinkedAfter/2 }

func (c *candidate) answer(now time.Time, from addr.NodeID) {
	if !c.answers(now) {
		c.since, c.next = now, now.Add(firstPause)
	}
	c.id, c.pause, c.answered = from, min(c.pause, maxPause), now
}

// passesOver reports whether an answer is to be ignored, for a gateway's other address:
// one of IPv4 that may be about to answer, or any if WireGuard has just failed at this one.
func (l *Links) passesOver(now time.Time, challenge peerHandshake) (better bool) {
	at, p := challenge.Target, l.peers[challenge.From]
	since, roundTrip := l.candidates[at].since, now.Sub(l.opened)-challenge.Began
	failed := p != nil && p.attempts > 0 && p.tried == shift(at, 1)
	for elsewhere, c := range l.candidates {
		switch {
		case elsewhere == at || c.unrouted:
		case failed:
			better = better || c.id == challenge.From && c.answers(now)
		case at.Addr().Is6() && elsewhere.Addr().Is4() && (c.id == 0 || c.id == challenge.From) && now.Sub(since) < roundTrip+headStart:
			better, c.next = true, time.Time{}
		}
	}
	return better
}

// initiate starts a peer handshake with each candidate that has no working link behind it, if one is wanted.
func (l *Links) initiate() {
	candidates := map[netip.AddrPort]*candidate{}
	try := func(at netip.AddrPort, announced addr.NodeID) {
		c := l.candidates[at]
		if c == nil {
			c = &candidate{pause: firstPause}
			l.candidates[at] = c
		}
		candidates[at] = c
		id, longest := c.id, maxPause
		if announced != 0 {
			if id = announced; c.id != id {
				longest = hopelessPause * time.Duration(1+len(l.selection.unlinked)/standing.Degree)
			}
		}
		if p := l.peers[id]; id == l.self || l.selection.spare[id] || !l.wanting(p) && !p.unacquainted() || time.Now().Before(c.next) {
			return
		}
		c.next, c.pause = time.Now().Add(c.pause), min(2*c.pause, longest)
		err := l.send(at, seal.Anyone, peerHandshake{Step: stepHello, Key: l.public, Target: at, Began: time.Since(l.opened), Keyed: unkeyed})
		c.unrouted = errors.Is(err, unix.ENETUNREACH)
	}
	for _, addresses := range l.listed {
		for _, at := range addresses {
			try(at, 0)
		}
	}
	for id, g := range l.mesh.Load().gateways {
		for _, endpoint := range g.endpoints {
			if endpoint.IsValid() && l.selection.wants(id) {
				try(shift(endpoint, -1), id)
			}
		}
	}
	for id, p := range l.peers {
		if p.Endpoint.IsValid() {
			try(shift(p.Endpoint, -1), id)
		}
	}
	l.candidates = candidates
}

type resolved struct {
	peer      config.Peer
	addresses []netip.AddrPort
}

// resolve follows a peer's name, which may be that of a changing address.
func (l *Links) resolve(p config.Peer, results chan<- resolved) {
	ctx := l.node.Context()
	for {
		r, pause := resolved{peer: p}, time.Second
		if addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", p.Host); err == nil {
			for _, a := range addresses {
				r.addresses = append(r.addresses, netip.AddrPortFrom(a.Unmap(), p.Port))
			}
			pause = resolveEvery
			select {
			case results <- r:
			case <-ctx.Done():
			}
		}
		if !l.node.Sleep(pause) {
			return
		}
	}
}
