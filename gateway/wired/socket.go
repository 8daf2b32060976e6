package wired

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/wire"
)

// maxStrangers bounds the senders of peer handshakes under another key that are remembered.
const maxStrangers = 8

type datagram struct {
	remote netip.AddrPort
	data   []byte
}

func (l *Links) receive(datagrams chan<- datagram) {
	buffer := make([]byte, wire.MaxPayload)
	for {
		n, from, err := l.socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			select {
			case datagrams <- datagram{unmap(from), slices.Clone(buffer[:n])}:
			default:
			}
		}
	}
}

// takeUnsealed passes on a datagram that is no peer handshake.
func (l *Links) takeUnsealed(d datagram) error {
	if !l.unsealedLimit.Allow() { // anyone on the Internet can send these
		return errTooFast
	}
	l.node.Do(func(now time.Time) {
		if !l.node.FromUplink(now, d.remote, d.data) {
			l.node.Add(refusedCounter, 1)
		}
	})
	return nil
}

// queueUnsealed sends a datagram as it is from the port for peer handshakes, by which two
// gateways with different mesh keys find out which is behind. The zero address
// stands for each candidate, and whoever has tried one with another key since the last
// time. That includes linked ones: WireGuard works whatever the mesh keys. Any goroutine may call it.
func (l *Links) queueUnsealed(to netip.AddrPort, data []byte) {
	select {
	case l.unsealed <- datagram{to, data}:
	default: // tried again
	}
}

func (l *Links) sendUnsealed(out datagram) {
	targets := []netip.AddrPort{out.remote}
	if !out.remote.IsValid() {
		targets, l.strangers = l.strangers, nil
		for at, d := range l.candidates {
			if d.id != l.self && !l.selection.spare[d.id] && !slices.Contains(targets, at) {
				targets = append(targets, at)
			}
		}
	}
	_ = l.socket.SetWriteDeadline(time.Now().Add(tick))
	for _, to := range targets {
		_, _ = l.socket.WriteToUDPAddrPort(out.data, to)
	}
}

func (l *Links) noteStranger(from netip.AddrPort) {
	if len(l.strangers) < maxStrangers && !slices.Contains(l.strangers, from) {
		l.strangers = append(l.strangers, from)
	}
}
