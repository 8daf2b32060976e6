package air

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
)

// shaper puts what one port sends through a profile. It copies the frames off
// the port, and the relay feeds them to the bridge by a second port, the inlet.
// The originals go nowhere, as the map of losses knows only the inlet. So loss
// and silence act on a frame when it arrives.
type shaper struct {
	relay *relay
	in    int
	inlet int
	// feed is the other end of the inlet's veth pair.
	feed unix.SockaddrLinklayer

	// The relay's lock guards these.
	queue *medium.Queue
	held  []heldFrame
	// spare holds buffers to use again, since each garbage collection stops the relay.
	spare [][]byte
}

type heldFrame struct {
	due   time.Time
	bytes []byte
}

func (p *Port) addShaper() (err error) {
	a := p.medium.air
	relay, err := a.startRelay()
	if err != nil {
		return err
	}
	s := &shaper{relay: relay, inlet: a.nextIndex(), queue: medium.NewQueue(p.Profile, p.Sends, p.seed(), p.medium.made)}
	veth := netlink.NewVeth(attributes("inlet", s.inlet))
	veth.MTU, veth.MasterIndex, veth.PeerName = p.MTU, p.medium.index, fmt.Sprint("feed", s.inlet)
	h := p.netlink()
	if err := h.LinkAdd(veth); err != nil {
		return err
	}
	feed, err := h.LinkByName(veth.PeerName)
	if err != nil {
		return err
	}
	s.feed.Ifindex = feed.Attrs().Index
	if s.in, err = packetSocket(a.ns); err != nil {
		return err
	}
	p.shaper = s
	return errors.Join(relay.add(s), hearPort(s.in),
		h.LinkSetUp(feed), h.LinkSetFlood(veth, false), h.LinkSetLearning(veth, false),
		unix.SetsockoptInt(s.in, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
	)
}

// seed makes the ends of a cable stall together, and radios each by itself.
func (p *Port) seed() uint64 {
	if p.medium.cable {
		return uint64(p.medium.index)
	}
	return uint64(p.index)
}

func (s *shaper) listen(index int) error {
	all := addr.NetworkOrder(unix.ETH_P_ALL)
	return unix.Bind(s.in, &unix.SockaddrLinklayer{Ifindex: index, Protocol: all})
}

type scratch struct{ frame, control []byte }

func newScratch() *scratch { return &scratch{make([]byte, 1<<16), make([]byte, 64)} }

func (s *shaper) read(scratch *scratch) (more bool, err error) {
	for range readBurst {
		n, controlLen, _, _, err := unix.Recvmsg(s.in, scratch.frame, scratch.control, 0)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENETDOWN) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		frame := scratch.frame[:n]
		if due, ok := s.queue.Send(sentAt(scratch.control[:controlLen]), describe(frame)); ok {
			s.held = append(s.held, heldFrame{due, append(s.buffer(), frame...)})
		}
	}
	return true, nil
}

func (s *shaper) buffer() (empty []byte) {
	if last := len(s.spare) - 1; last >= 0 {
		empty, s.spare = s.spare[last][:0], s.spare[:last]
	}
	return empty
}

// sentAt turns the kernel's stamp into a time on the monotonic clock.
func sentAt(control []byte) time.Time {
	now := time.Now()
	if len(control) < unix.CmsgLen(16) {
		return now
	}
	data := control[unix.CmsgLen(0):]
	stamp := time.Unix(int64(binary.NativeEndian.Uint64(data)), int64(binary.NativeEndian.Uint64(data[8:])))
	return now.Add(-max(0, now.Sub(stamp)))
}

func describe(frame []byte) medium.Packet {
	const moreFragmentsAndOffset = 0x3fff
	ip := frame[medium.LinkHeader:]
	packet := medium.Packet{Size: len(ip)}
	if len(ip) >= 8 {
		switch binary.BigEndian.Uint16(frame[12:]) {
		case unix.ETH_P_IP:
			packet.Fragment = binary.BigEndian.Uint16(ip[6:])&moreFragmentsAndOffset != 0
		case unix.ETH_P_IPV6:
			packet.Fragment = ip[6] == unix.IPPROTO_FRAGMENT
		}
	}
	return packet
}

func (s *shaper) deliver(out int, now time.Time) {
	for len(s.held) > 0 && !s.held[0].due.After(now) {
		_ = unix.Sendto(out, s.held[0].bytes, 0, &s.feed) // a frame that the kernel refuses is lost
		s.spare, s.held = append(s.spare, s.held[0].bytes), s.held[1:]
	}
}

var errIdeal = errors.New("it is on the ideal medium; give its link a profile in the scenario")

// Stall holds all that the port has sent and sends for d, and then delivers it.
// It returns at once.
func (p *Port) Stall(d time.Duration) error {
	return p.shape("stall", func(s *shaper) {
		postponed := s.queue.Stall(time.Now(), d)
		for i := range s.held {
			s.held[i].due = s.held[i].due.Add(postponed)
		}
	})
}

// SetProfile changes the profile of a port that has one, for what it sends from now on.
func (p *Port) SetProfile(profile medium.Profile) error {
	if err := profile.Check(); err != nil {
		return err
	}
	return p.shape("change the profile of", func(s *shaper) { s.queue.SetProfile(profile) })
}

func (p *Port) shape(verb string, change func(*shaper)) error {
	if p.shaper == nil {
		return fmt.Errorf("%s %s: %w", verb, p.Name, errIdeal)
	}
	p.shaper.relay.mu.Lock()
	defer p.shaper.relay.mu.Unlock()
	change(p.shaper)
	return nil
}
