package wired

import (
	"errors"
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/trust/identity"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

// step is a message's place in the peer handshake, by which two gateways learn
// each other's WireGuard keys. The first could be a replay, the second proves the
// responder, and the third the initiator. The fourth says that both now know each
// other's key, so WireGuard's own handshake will not be wasted.
type step uint8

const (
	stepHello step = iota + 1
	stepChallenge
	stepResponse
	stepConfirm
)

type peerHandshake struct {
	Step step           `cbor:"1,keyasint"`
	From addr.NodeID    `cbor:"2,keyasint"`
	Key  wire.PublicKey `cbor:"3,keyasint"`
	// Target is the address that the first step went to, which a NAT may hide from its owner.
	Target netip.AddrPort `cbor:"4,keyasint"`
	// Began is when the first step was sent, since the initiator's start.
	Began time.Duration `cbor:"5,keyasint"`
	Keyed keyed         `cbor:"6,keyasint,omitempty"`
	// Renew asks for a renewal in the third step, and grants it in the fourth.
	Renew time.Duration `cbor:"7,keyasint,omitempty"`
}

const (
	hellosPerSecond   = 1000
	unsealedPerSecond = 200
)

var (
	handshakeContext = []byte("knock")

	errMalformed = errors.New("malformed peer handshake")
	errBanned    = errors.New("peer handshake from a revoked gateway")
	errTooFast   = errors.New("too many peer handshakes")
)

// reply returns the step that follows m.
func (l *Links) reply(m peerHandshake) peerHandshake {
	next := peerHandshake{Step: m.Step + 1, Key: l.public, Target: m.Target, Began: m.Began, Keyed: unkeyed}
	if p := l.peers[m.From]; p != nil {
		next.Keyed = p.ours
	}
	return next
}

// send has the responder answer from the IPv6 address that was dialled. A machine
// often has several, and the initiator's firewall admits no other.
func (l *Links) send(to netip.AddrPort, session wire.Session, m peerHandshake) error {
	if l.sealer.Worn() {
		l.sealer = seal.New(l.keys)
	}
	m.From = l.self
	_ = l.socket.SetWriteDeadline(time.Now().Add(tick))
	data := l.sealer.Seal(session, handshakeContext, wire.Encode(m))
	if dialled := m.Target.Addr(); dialled.Is6() && (m.Step == stepChallenge || m.Step == stepConfirm) {
		if _, _, err := l.socket.WriteMsgUDPAddrPort(data, sourceControl(dialled), to); err == nil {
			return nil
		}
	}
	_, err := l.socket.WriteToUDPAddrPort(data, to)
	return err
}

func decodePeerHandshake(message []byte) (peerHandshake, error) {
	m, err := wire.Decode[peerHandshake](message)
	if err != nil || m.From == 0 || m.Step == 0 || !m.Target.IsValid() {
		return peerHandshake{}, errMalformed
	}
	return m, nil
}

func (l *Links) take(d datagram) error {
	if len(d.data) > 0 && d.data[0] != seal.Version {
		return l.takeUnsealed(d)
	}
	opened, err := l.sealer.Open(handshakeContext, d.data)
	if errors.Is(err, seal.ErrOtherKey) {
		l.noteStranger(d.remote)
	}
	if err != nil {
		return err
	}
	m, err := decodePeerHandshake(opened.Message)
	switch {
	case err != nil:
		return err
	case l.mesh.Load().banned[m.From]:
		return errBanned
	case !opened.Fresh && !l.limit.Allow():
		return errTooFast
	case m.Step == stepHello:
		if p := l.peers[m.From]; p != nil {
			p.initiatedAt = time.Now()
		}
		_ = l.send(d.remote, opened.From, l.reply(m)) // the initiator tries again, at any step
		return nil
	case !opened.Fresh:
		return errMalformed
	}
	ours := l.candidates[m.Target]
	if m.Step != stepResponse {
		if ours == nil {
			return nil
		}
		ours.answer(time.Now(), m.From)
	}
	// One list of peers may be copied to all gateways.
	if m.From == l.self || m.Step == stepChallenge && (l.selection.spare[m.From] || l.passesOver(time.Now(), m)) {
		return nil
	}
	if err := l.admit(m.From, m.Key); err != nil {
		return err
	}
	if l.wg == nil {
		return nil // repair has said why
	}
	now, p := time.Now(), l.peers[m.From]
	l.observe(now)
	p.theirs, p.Earlier, p.met = m.Keyed, m.Keyed == untold, now
	switch m.Step {
	case stepChallenge:
		_ = l.send(m.Target, opened.From, l.respond(now, p, m))
	case stepResponse:
		_ = l.send(d.remote, opened.From, l.confirm(now, p, m, opened.From))
	case stepConfirm:
		l.confirmed(now, p, m)
	}
	return nil
}

func (l *Links) respond(now time.Time, p *peer, challenge peerHandshake) peerHandshake {
	response := l.reply(challenge)
	if p.answer(now, challenge.Began, now.Sub(l.opened)-challenge.Began) && p.Earlier && p.attempts > 0 {
		// An earlier release forgets our last timestamp only along with our key. The
		// next peer handshake gives it the true key again.
		response.Key = identity.PublicOf(identity.RandomKey())
		p.asking++
	}
	if p.asks(now) {
		response.Renew = p.asking
	}
	return response
}

func (l *Links) confirm(now time.Time, p *peer, response peerHandshake, session wire.Session) peerHandshake {
	grant, renew := false, p.Earlier && p.stale(now)
	if p.initiatedAt = now; response.Renew != 0 {
		grant, renew = p.asked(now, renewal{session, response.Renew})
	}
	if renew {
		l.report(l.renew(p, netip.AddrPort{}))
	}
	next := l.reply(response)
	if grant {
		next.Renew = response.Renew
	}
	return next
}

func (l *Links) confirmed(now time.Time, p *peer, m peerHandshake) {
	switch at := shift(m.Target, 1); {
	case p.asks(now) && (m.Renew == p.asking || p.Earlier && m.Began >= p.asking):
		l.report(l.renew(p, at))
	case p.silent(now) && p.ours == hasKeys && at != p.Endpoint:
		l.report(l.wg.aim(p.Key, at))
	}
}

// shift converts between the port for peer handshakes and the one for WireGuard.
func shift(at netip.AddrPort, by int) netip.AddrPort {
	return netip.AddrPortFrom(at.Addr(), uint16(int(at.Port())+by))
}
