package wired

import (
	"errors"
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// forgetAfter drops a peer that has neither knocked nor been reachable, and
	// so may no longer hold the mesh key.
	forgetAfter = time.Minute
	// handshakeWork allows for the computing of a handshake on a busy machine.
	handshakeWork = 150 * time.Millisecond
	// courtesy is how long the higher ID waits for the lower to start the
	// handshake, because two that cross both fail.
	courtesy = 100 * time.Millisecond
)

var errTooManyPeers = errors.New("too many gateways")

// Peer is what must be remembered to link up with a gateway again.
type Peer struct {
	ID       addr.NodeID    `json:"id"`
	Key      wire.PublicKey `json:"key"`
	Endpoint netip.AddrPort `json:"endpoint"`
}

type peer struct {
	Peer
	received int64
	heard    time.Time
	vouched  time.Time
	// callAt is when to start a handshake with callTo, if the peer is still silent.
	callAt, called time.Time
	callTo         netip.AddrPort
}

func (l *Links) silent(p *peer) bool { return p == nil || time.Since(p.heard) > l.cfg.Silence }

// admit lets a gateway that has proved itself start a handshake.
func (l *Links) admit(id addr.NodeID, key wire.PublicKey) error {
	p := l.peers[id]
	switch {
	case p != nil && p.Key == key:
		p.vouched = time.Now()
		return nil
	case p != nil:
		l.drop(p)
	case len(l.peers) >= MaxPeers:
		return errTooManyPeers
	}
	l.peers[id] = &peer{Peer: Peer{ID: id, Key: key}, vouched: time.Now()}
	l.report(l.repair())
	return nil
}

// drop leaves the rest to repair.
func (l *Links) drop(p *peer) {
	delete(l.peers, p.ID)
	l.repaired = time.Time{}
}

// call arranges a handshake with a peer that has just answered at an address.
// A handshake older than the knock has failed, being the shorter exchange, and
// WireGuard by itself would wait five seconds to repeat it.
func (l *Links) call(p *peer, at netip.AddrPort, knocked time.Time) {
	if !l.silent(p) || knocked.Sub(p.called) < handshakeWork || !p.callAt.IsZero() {
		return
	}
	if p.callAt, p.callTo = time.Now(), at; l.cfg.Self > p.ID {
		p.callAt = p.callAt.Add(courtesy)
	}
	l.tendPeers()
}

func (l *Links) tendPeers() {
	if len(l.peers) == 0 || l.wg == nil {
		return
	}
	traffic, err := l.wg.peers()
	if err != nil {
		return // repair finds out why
	}
	now, mesh := time.Now(), l.mesh.Load()
	for id, p := range l.peers {
		if _, reachable := mesh.Gateways[id]; reachable {
			p.vouched = now
		}
		if mesh.Banned[id] || now.Sub(p.vouched) > forgetAfter {
			l.drop(p)
			continue
		}
		t := traffic[p.Key]
		if t.received > p.received {
			if l.silent(p) {
				l.cfg.Linked()
			}
			p.heard, p.Endpoint = now, t.endpoint
		}
		p.received = t.received
		if !p.callAt.IsZero() && !now.Before(p.callAt) {
			if p.callAt = (time.Time{}); l.silent(p) {
				l.report(l.connect(p, p.callTo))
			}
		}
	}
	l.remember()
}

func (l *Links) connect(p *peer, at netip.AddrPort) error {
	if p.received = 0; at.IsValid() {
		p.called = time.Now()
	}
	return l.wg.add(p.Key, tunnelAddress(p.ID), at)
}
