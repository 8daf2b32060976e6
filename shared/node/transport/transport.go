// Package transport is a node's control sockets: sealed messages to neighbours and
// to any node, unsealed ones for those who lack the key, and the probes.
package transport

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

var (
	// AllNodes is where hellos go. Every switch passes it, snooping or not.
	AllNodes = netip.AddrPortFrom(netip.IPv6LinkLocalAllNodes(), wire.ControlPort)

	// ErrPortTaken is what Open says beside another daemon.
	ErrPortTaken = errors.New("is another SMesh daemon running in this network namespace? Stop it first")
	// routedContext keeps messages between node addresses apart from those on links.
	routedContext = []byte("routed")
)

// Node is what the transport needs of its node.
type Node interface {
	Do(func(time.Time)) bool
	AfterApply(func())
	Add(counter string, amount uint64)
	Count(counter string)
}

// Links names the backbone's interfaces.
type Links interface {
	Index(linkstate.Interface) (int, bool)
	At(index int) (linkstate.Interface, bool)
}

// Transport belongs to the node's loop.
type Transport struct {
	link, routed, echo *socket

	node      Node
	links     Links
	machine   *linkstate.Machine
	sealer    *seal.Sealer
	strangers *rate.Limiter
	channels  map[wire.Channel]func(time.Time, addr.NodeID, []byte)
	unsealed  unsealed
	probed    time.Time

	// shortcuts are the nodes to be told at once of our records after told.
	shortcuts []addr.NodeID
	told      wire.Version
}

// Open takes the ports, and reads nothing yet.
func Open(keys *seal.Keyring) (_ *Transport, err error) {
	t := &Transport{
		sealer: seal.New(keys), strangers: rate.NewLimiter(500, linkstate.MaxNeighbours),
		channels: map[wire.Channel]func(time.Time, addr.NodeID, []byte){},
	}
	t.routed, err = openSocket(unix.AF_INET, unix.SOCK_DGRAM, 0, func(fd int) error {
		return unix.Bind(fd, &unix.SockaddrInet4{Port: wire.ControlPort})
	})
	if err == nil {
		t.link, err = openSocket(unix.AF_INET6, unix.SOCK_DGRAM, 0, func(fd int) error {
			return errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1), unix.Bind(fd, &unix.SockaddrInet6{Port: wire.ControlPort}))
		})
	}
	if err == nil {
		t.echo, err = openEchoSocket()
	}
	if err == nil {
		return t, nil
	}
	t.Close()
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("UDP port %d is taken: %w", wire.ControlPort, ErrPortTaken)
	}
	return nil, fmt.Errorf("open the control sockets: %w", err)
}

// Session is that of this run.
func (t *Transport) Session() wire.Session { return t.sealer.Session() }

// Worn reports that the session must end soon.
func (t *Transport) Worn() bool { return t.sealer.Worn() }

func (t *Transport) id() addr.NodeID { return t.machine.View().Self().ID }

// Close frees the ports.
func (t *Transport) Close() {
	t.link.close()
	t.routed.close()
	t.echo.close()
}

// Handle takes the payloads that other nodes send on a channel.
func (t *Transport) Handle(channel wire.Channel, take func(now time.Time, from addr.NodeID, payload []byte)) {
	t.channels[channel] = take
}

// Send sends at most wire.MaxPayload bytes to another node. They arrive once
// or not at all. It reports false if the node is out of reach.
func (t *Transport) Send(to addr.NodeID, channel wire.Channel, payload []byte) bool {
	return t.sendRouted(to, wire.Message{Channel: channel, Payload: payload}, t.node.AfterApply)
}

// Hurry sends what is being published straight to a node, ahead of the flood.
func (t *Transport) Hurry(to addr.NodeID) {
	if !slices.Contains(t.shortcuts, to) {
		t.shortcuts = append(t.shortcuts, to)
	}
}

// SendShortcuts is to follow each batch, once the kernel is ready. They go ahead of all that waits for that.
func (t *Transport) SendShortcuts() {
	if len(t.shortcuts) > 0 {
		if deltas := t.machine.Own(t.told); len(deltas) == 1 { // more is a job for the flood
			for _, to := range t.shortcuts {
				t.sendRouted(to, wire.Message{Deltas: deltas}, func(send func()) { send() })
			}
		}
	}
	t.shortcuts, t.told = t.shortcuts[:0], t.machine.Version()
}

func (t *Transport) sendRouted(to addr.NodeID, message wire.Message, when func(func())) bool {
	peer := t.machine.View().Peer(to)
	if peer == nil || !peer.Reachable || to == t.id() {
		return false
	}
	message.From = t.id()
	data := t.sealer.Seal(peer.Session, routedContext, wire.Encode(message))
	address := netip.AddrPortFrom(peer.Address, wire.ControlPort)
	when(func() { t.sent(data, t.routed.send(data, netip.Addr{}, 0, address)) })
	return true
}

// linkContext ties a datagram to its sender's and its receiver's address.
func linkContext(from, to netip.Addr) []byte { return append(from.AsSlice(), to.AsSlice()...) }

func (t *Transport) send(to LinkAddress, session wire.Session, messages ...wire.Message) {
	datagrams := make([][]byte, len(messages))
	for i, message := range messages {
		datagrams[i] = t.sealer.Seal(session, linkContext(t.id().LinkLocal(), to.Address.Addr()), wire.Encode(message))
	}
	t.sendOnLink(to, datagrams...)
}

// Multicast is for the link-state machine, as is Unicast.
func (t *Transport) Multicast(on linkstate.Interface, message wire.Message) {
	t.send(LinkAddress{on, AllNodes}, seal.Anyone, message)
}

func (t *Transport) Unicast(to linkstate.Hop, session wire.Session, messages ...wire.Message) {
	t.send(LinkAddress{to.Interface, netip.AddrPortFrom(to.Node.LinkLocal(), wire.ControlPort)}, session, messages...)
}

func (t *Transport) sent(data []byte, err error) {
	if err != nil {
		t.node.Count("control_unsent")
		return
	}
	t.node.Count("control_sent")
	t.node.Add("control_sent_bytes", uint64(len(data)))
}

// Start passes what arrives to the machine and to the channels' handlers.
func (t *Transport) Start(n Node, links Links, machine *linkstate.Machine) {
	t.node, t.links, t.machine = n, links, machine
	for _, name := range refusals {
		t.node.Add(name, 0)
	}
	for s, take := range map[*socket]func(time.Time, datagram){t.link: t.fromLink, t.routed: t.fromNode} {
		go func() {
			buffer := make([]byte, 2048)
			for {
				d, err := s.read(buffer, true)
				if errors.Is(err, os.ErrClosed) {
					return
				}
				if d.data = slices.Clone(d.data); err == nil {
					t.node.Do(func(now time.Time) { take(now, d) })
				}
			}
		}()
	}
}

func (t *Transport) fromLink(now time.Time, d datagram) {
	on, ok := t.links.At(d.index)
	if !ok {
		t.node.Count("control_misplaced")
		return
	}
	if len(d.data) > 0 && d.data[0] != seal.Version && t.unsealed.take != nil && t.unsealed.take(now, LinkAddress{on, d.from}, d.data) {
		return
	}
	opened, message, err := t.open(linkContext(d.from.Addr(), d.to), d.data)
	hop := linkstate.Hop{Interface: on, Node: addr.IDAt(d.from.Addr())}
	switch {
	case errors.Is(err, seal.ErrOtherKey) && t.unsealed.otherKey != nil:
		t.unsealed.otherKey(now, LinkAddress{on, d.from})
	case err != nil:
	case opened.Fresh:
		t.machine.Late(now, time.Duration(now.UnixNano())-d.stamp)
		t.machine.Receive(now, hop, opened.From, message, d.stamp)
	case hop.Node == t.id() && opened.From != t.sealer.Session():
		t.node.Count("control_own_identity")
	case t.strangers.AllowN(now, 1):
		t.machine.Stranger(hop, opened.From)
	}
}

func (t *Transport) fromNode(now time.Time, d datagram) {
	opened, message, err := t.open(routedContext, d.data)
	if err != nil || !opened.Fresh || t.machine.View().Banned(message.From) {
		return
	}
	t.machine.Shortcut(now, message.Deltas)
	if take := t.channels[message.Channel]; take != nil {
		take(now, message.From, message.Payload)
	}
}

// refusals names the counter for each reason to drop a datagram.
var refusals = map[error]string{
	seal.ErrMalformed:   "control_malformed",
	seal.ErrOtherKey:    "control_other_key",
	seal.ErrUnauthentic: "control_unauthentic",
	seal.ErrStale:       "control_stale",
	seal.ErrReplayed:    "control_replayed",
}

func (t *Transport) open(context, data []byte) (seal.Opened, wire.Message, error) {
	opened, err := t.sealer.Open(context, data)
	if err != nil {
		t.node.Count(refusals[err])
		return opened, wire.Message{}, err
	}
	message, err := wire.Decode[wire.Message](opened.Message)
	if err != nil {
		t.node.Count(refusals[seal.ErrMalformed])
		return opened, message, err
	}
	t.node.Count("control_received")
	t.node.Add("control_received_bytes", uint64(len(data)))
	return opened, message, nil
}

// LinkAddress is a socket on a backbone link.
type LinkAddress struct {
	Interface linkstate.Interface
	Address   netip.AddrPort
}

// Uplink stands, in a LinkAddress, for a gateway's port for other gateways. No
// interface can have this name.
const Uplink linkstate.Interface = "/uplink"

// unsealed is the node's contact with those who lack its key.
type unsealed struct {
	take     func(time.Time, LinkAddress, []byte) bool
	otherKey func(time.Time, LinkAddress)
	uplink   func(netip.AddrPort, []byte)
}

// HandleUnsealed takes the datagrams on links that are not sealed, as those of a router
// that has no key yet. They are malformed unless take reports true. It also calls
// otherKey for each that is sealed under another key.
func (t *Transport) HandleUnsealed(take func(now time.Time, from LinkAddress, data []byte) bool, otherKey func(now time.Time, from LinkAddress)) {
	t.unsealed.take, t.unsealed.otherKey = take, otherKey
}

// UseUplink makes SendUnsealed work on Uplink. There the zero address stands for
// every gateway that may be out of reach for having another key.
func (t *Transport) UseUplink(send func(to netip.AddrPort, data []byte)) { t.unsealed.uplink = send }

// FromUplink takes an unsealed datagram that came in on Uplink.
func (t *Transport) FromUplink(now time.Time, from netip.AddrPort, data []byte) bool {
	return t.unsealed.take != nil && t.unsealed.take(now, LinkAddress{Uplink, from}, data)
}

// SendUnsealed sends a datagram on a link as it is.
func (t *Transport) SendUnsealed(to LinkAddress, data []byte) {
	if to.Interface == Uplink && t.unsealed.uplink != nil {
		t.unsealed.uplink(to.Address, data)
		return
	}
	t.sendOnLink(to, data)
}

func (t *Transport) sendOnLink(to LinkAddress, datagrams ...[]byte) {
	t.node.AfterApply(func() {
		index, ok := t.links.Index(to.Interface)
		if !ok {
			return
		}
		from := t.id().LinkLocal()
		together := t.link.sendTogether(datagrams, from, index, to.Address)
		for _, data := range datagrams {
			if together {
				t.sent(data, nil)
			} else {
				t.sent(data, t.link.send(data, from, index, to.Address))
			}
		}
	})
}
