package agent

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"smesh/agent/dhcp"
	"smesh/agent/handoff"
	"smesh/agent/udp"
	"smesh/shared/addr"
	"smesh/shared/dataplane"
	"smesh/shared/directory"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

const (
	etherHeader = 14
	portBuffer  = 1 << 20
	// Frames a second that the loop takes of each kind, from all clients and from one.
	framesPerSecond = 5000
	framesPerClient = 200
)

// port is the packet sockets on one access interface, one for each kind of
// frame, so that a flood of one kind does not crowd out the others.
type port struct {
	dataplane.Port
	node interface {
		Do(func(time.Time)) bool
		AfterApply(func())
		Add(counter string, amount uint64)
		WarnFor(d time.Duration, name, text, remedy string)
	}
	directory *directory.Machine
	kernel    *kernel.Kernel
	view      *linkstate.View
	plan      addr.Plan
	server    dhcp.Server
	event     events
	mdns      func(time.Time, addr.MAC, udp.Datagram)

	index int
	conns []*packet.Conn
}

// udpTo keeps client data from waking the daemon.
func udpTo(port uint32) []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: etherHeader + 9, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_UDP, SkipFalse: 6},
		bpf.LoadAbsolute{Off: etherHeader + 6, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x1fff, SkipTrue: 4}, // a later fragment
		bpf.LoadMemShift{Off: etherHeader},
		bpf.LoadIndirect{Off: etherHeader + 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: port, SkipFalse: 1},
		bpf.RetConstant{Val: 2048},
		bpf.RetConstant{},
	}
}

// followInterface reopens the sockets when the interface has been made anew.
func (p *port) followInterface() error {
	link, ok := p.kernel.Link(p.Interface)
	if len(p.conns) > 0 && p.index == link.Index {
		return nil
	}
	if p.close(); !ok {
		return nil // the node warns of that
	}
	p.index = link.Index
	err := errors.Join(p.listen(unix.ETH_P_ARP, nil, p.takeARP), p.listen(unix.ETH_P_IP, udpTo(dhcpv4.ServerPort), p.takeDHCP),
		p.listen(unix.ETH_P_802_2, nil, p.takeLLC), p.listenForDiscovery(), p.listenForMDNS())
	if err != nil {
		p.close()
		return fmt.Errorf("listen on %s (it needs packet sockets, module af_packet): %w", p.Interface, err)
	}
	return nil
}

// listen takes frames to the groups as broadcasts.
func (p *port) listen(protocol int, filter []bpf.Instruction, take func(*handoff.Machine, time.Time, frame), groups ...addr.MAC) error {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	conn, err := packet.Listen(&net.Interface{Index: p.index}, packet.Raw, protocol, &packet.Config{Filter: program})
	if err != nil {
		return err
	}
	p.conns = append(p.conns, conn)
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	failed := raw.Control(func(fd uintptr) {
		kernel.GrowBuffers(int(fd), portBuffer)
		for _, mac := range groups {
			group := unix.PacketMreq{Ifindex: int32(p.index), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(mac))}
			copy(group.Address[:], mac[:])
			err = errors.Join(err, unix.SetsockoptPacketMreq(int(fd), unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &group))
		}
	})
	go p.read(conn, take, groups)
	return errors.Join(failed, err)
}

// frame is an Ethernet frame from a client.
type frame struct {
	from, to addr.MAC
	payload  []byte
}

func (p *port) read(conn *packet.Conn, take func(*handoff.Machine, time.Time, frame), groups []addr.MAC) {
	buffer := make([]byte, 2048)
	admission := newAdmission()
	for {
		size, _, err := conn.ReadFrom(buffer)
		if err != nil && !errors.Is(err, unix.ENETDOWN) { // which is reported once, and mends itself
			return
		}
		if size < etherHeader {
			continue
		}
		f := frame{to: addr.MAC(buffer), from: addr.MAC(buffer[6:])}
		if slices.Contains(groups, f.to) {
			f.to = addr.Broadcast
		}
		dropped, ok := admission.admit(time.Now(), f.from)
		if !ok {
			continue
		}
		flooder := admission.flooder
		f.payload = slices.Clone(buffer[etherHeader:size])
		p.node.Do(func(now time.Time) {
			if dropped > 0 {
				p.flooded(dropped, flooder)
			}
			// A promiscuous interface also shows frames for others.
			if f.from.IsStation() && f.from != p.mac() && (f.to == p.mac() || f.to == addr.Broadcast) {
				p.admit(now, f.from, func(m *handoff.Machine, now time.Time) { take(m, now, f) })
			}
		})
	}
}

// admit is the way in for all that a station sends. It calls take, now or soon, once
// this router knows the station's leases and the station may be on this network.
func (p *port) admit(now time.Time, station addr.MAC, take func(*handoff.Machine, time.Time)) {
	p.knowing(now, wire.LeaseRequest{Station: station}, func(m *handoff.Machine, now time.Time) {
		m.Admit(now, station, p.Network, func(now time.Time) { take(m, now) })
		p.directory.WantStation(now, station)
	})
}

// knowing calls then once this router knows the leases that bear on a request.
func (p *port) knowing(now time.Time, r wire.LeaseRequest, then func(*handoff.Machine, time.Time)) {
	p.directory.When(now, r, func(now time.Time) { p.event(now, func(m *handoff.Machine) { then(m, now) }) })
}

func (p *port) flooded(dropped uint64, by addr.MAC) {
	text, remedy := "frames are dropped: the access interface is flooded", "find the sender with tcpdump"
	if by.IsStation() {
		text, remedy = text+" by "+describe(p.view, by), "check that device"
	}
	p.node.Add("access_over_rate", dropped)
	p.node.WarnFor(refusalMemory, "access-flood", text, remedy)
}

// admission limits frames. A flood from made-up MACs spends only the budget
// for newcomers, and one from a single MAC only that MAC's.
type admission struct {
	newcomers     *rate.Limiter
	current, last map[addr.MAC]int
	turnAt        time.Time
	dropped       uint64
	// flooder is the sender of the last frame dropped, if that was for its own budget.
	flooder addr.MAC
}

func newAdmission() *admission {
	return &admission{newcomers: rate.NewLimiter(framesPerSecond, framesPerSecond/5)}
}

// admit also returns, with a frame that it admits, how many it has dropped since the last.
func (l *admission) admit(now time.Time, from addr.MAC) (dropped uint64, ok bool) {
	if now.After(l.turnAt) {
		l.current, l.last, l.turnAt = map[addr.MAC]int{}, l.current, now.Add(time.Second)
	}
	count := l.current[from]
	if count >= framesPerClient || (count == 0 && l.last[from] < 2 && !l.newcomers.AllowN(now, 1)) {
		if l.flooder = (addr.MAC{}); count > 0 {
			l.flooder = from
		}
		l.dropped++
		return 0, false
	}
	l.current[from]++
	dropped, l.dropped = l.dropped, 0
	return dropped, true
}

func (p *port) close() {
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns = nil
}

// mac is the address that clients know this router by.
func (p *port) mac() addr.MAC {
	if p.Device != p.Interface {
		return addr.VirtualGateway
	}
	link, _ := p.kernel.Link(p.Interface)
	return link.MAC
}

// send waits for the kernel to be ready for the traffic that the frame may draw.
func (p *port) send(to addr.MAC, kind ethernet.EtherType, payload []byte) {
	data, err := (&ethernet.Frame{Destination: to.Hardware(), Source: p.mac().Hardware(), EtherType: kind, Payload: payload}).MarshalBinary()
	if err != nil || len(p.conns) == 0 {
		return
	}
	raw, err := p.conns[0].SyscallConn()
	address := &unix.SockaddrLinklayer{Ifindex: p.index, Protocol: addr.NetworkOrder(uint16(kind))}
	p.node.AfterApply(func() {
		if err == nil { // never waiting: a full radio queue must not stop the loop
			_ = raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), data, unix.MSG_DONTWAIT, address) })
		}
		if err != nil {
			p.node.Add("access_unsent", 1)
		}
	})
}
