package wired

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// Probes are pings inside WireGuard. They thus take the very path of the data,
// and the peer's kernel answers them whichever release runs there.

// inward marks, in a ping's identifier, a probe of the way back. The rest is its size.
const inward = 1 << 15

// minIPv6MTU is the least that a Packet Too Big message can ask for.
const minIPv6MTU = 1280

// path is what is known of the way to one peer and back.
type path struct {
	// in is gauged only for an earlier release, which does not gauge its own way out.
	out, in gauge
	// inWidth is the least that in has shown. Once told so, the peer fragments its
	// answers too, and the path seems wide until its kernel forgets.
	inWidth int
	inDue   []int
	// last is the previous reading, and probed the bytes of our probes that it has yet to show.
	last   traffic
	probed int64
}

// carried returns the bytes since the last reading. Our probes do not count, or each would call for the next.
func (p *path) carried(t traffic) (sent, received int64) {
	sent, received = max(t.sent-p.last.sent, 0), t.received-p.last.received
	probes := min(sent, p.probed)
	p.last, p.probed = t, p.probed-probes
	return sent - probes, received
}

type echo struct {
	from netip.Addr
	at   time.Time
	id   int
	seq  uint16
}

func (l *Links) listenForEchoes() (err error) {
	if l.echoes, err = icmp.ListenPacket("ip6:ipv6-icmp", "::"); err != nil {
		return fmt.Errorf("open an ICMPv6 socket: %w", err)
	}
	l.node.OnClose(func() { _ = l.echoes.Close() })
	_, _ = rand.Read(l.cookie[:]) // never fails
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(ipv6.ICMPTypeEchoReply)
	_ = l.echoes.IPv6PacketConn().SetICMPFilter(&filter) // only saves work
	return nil
}

func (l *Links) receiveEchoes(echoes chan<- echo) {
	buffer := make([]byte, maxTunnelMTU)
	for {
		n, from, err := l.echoes.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		message, err := icmp.ParseMessage(unix.IPPROTO_ICMPV6, buffer[:n])
		source, ok := from.(*net.IPAddr)
		if err != nil || !ok || source == nil || message.Type != ipv6.ICMPTypeEchoReply {
			continue
		}
		if body, ok := message.Body.(*icmp.Echo); ok && bytes.HasPrefix(body.Data, l.cookie[:]) {
			address, _ := netip.AddrFromSlice(source.IP)
			select {
			case echoes <- echo{address, time.Now(), body.ID, uint16(body.Seq)}:
			default:
			}
		}
	}
}

func (l *Links) echoed(e echo) {
	switch p := l.peers[addr.IDAt(e.from)]; {
	case p == nil:
	case e.id&inward != 0:
		p.in.answer(e.at, e.seq, e.id&^inward)
	default:
		p.out.answer(e.at, e.seq, e.id)
	}
}

func (l *Links) probe(now time.Time, p *peer, t traffic) {
	sent, received := p.carried(t)
	if p.silent(now) {
		return
	}
	l.probeOut(now, p, sent >= int64(p.out.width))
	if p.Earlier {
		l.probeIn(now, p, sent+received >= int64(p.out.width))
	} else {
		p.in, p.inDue, p.inWidth = gauge{}, nil, 0
	}
}

func (l *Links) ping(to addr.NodeID, id int, round uint16, size int) []byte {
	data := make([]byte, size-ipv6.HeaderLen-icmpHeader)
	copy(data, l.cookie[:])
	return icmpPacket(tunnelAddress(l.self), tunnelAddress(to), ipv6.ICMPTypeEchoRequest, &icmp.Echo{ID: id, Seq: int(round), Data: data})
}

func (l *Links) probeOut(now time.Time, p *peer, busy bool) {
	if p.out.top == 0 {
		p.out.width = p.Width
		p.out.limit(l.widest(p))
	}
	sizes := p.out.next(now, busy)
	for _, size := range sizes {
		// What follows the packet's stated end is dropped on arrival, so the answer is small.
		l.splitter.send(slices.Concat(l.ping(p.ID, size, p.out.round, markerSize), make([]byte, size-markerSize)), size)
		p.probed += int64(size)
	}
	if len(sizes) > 0 {
		p.out.limit(l.widest(p))
	}
	if p.Width = 0; p.out.width < l.tunnelMTU() {
		p.Width = p.out.width
	}
}

// probeIn asks in small pieces for large answers. It sends one probe at a time,
// because the peer's wireguard-go loses a whole batch if one is too large for its uplink.
func (l *Links) probeIn(now time.Time, p *peer, busy bool) {
	p.in.limit(l.tunnelMTU())
	if len(p.inDue) == 0 {
		p.inDue = p.in.next(now, busy)
		narrowed := p.in.width < cmp.Or(p.inWidth, p.in.top)
		if narrowed {
			p.inWidth = p.in.width
		}
		if narrowed || len(p.inDue) > 0 && p.inWidth != 0 {
			l.tellTooBig(p.ID, p.inWidth)
		}
	}
	if len(p.inDue) > 0 {
		size := p.inDue[0]
		p.inDue = p.inDue[1:]
		l.splitter.send(l.ping(p.ID, size|inward, p.in.round, size), minWidth)
	}
}

// tellTooBig does for an earlier release what the narrow link's router fails to.
// Its kernel then fragments the client packets that it tunnels to us.
func (l *Links) tellTooBig(to addr.NodeID, width int) {
	self, other := tunnelAddress(l.self), tunnelAddress(to)
	lost := icmpPacket(other, self, ipv6.ICMPTypeEchoReply, &icmp.Echo{})
	l.splitter.send(icmpPacket(self, other, ipv6.ICMPTypePacketTooBig, &icmp.PacketTooBig{MTU: max(width, minIPv6MTU), Data: lost}), minWidth)
}

// widest is the most that this kernel sends to a peer whole. It would fragment a
// larger probe and let it pass, but refuse wireguard-go's batches of that size.
func (l *Links) widest(p *peer) int {
	outer := l.mesh.Load().uplinkMTU
	if routes, err := l.handle.RouteGet(p.Endpoint.Addr().AsSlice()); err == nil && len(routes) > 0 && routes[0].MTU > 0 {
		outer = min(outer, routes[0].MTU)
	}
	if inner := outer - p.overhead(); inner < l.tunnelMTU() && inner >= minWidth {
		return inner / sizeStep * sizeStep
	}
	return l.tunnelMTU()
}
