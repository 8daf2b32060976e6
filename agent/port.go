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

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/control"
	"smesh/shared/kernel"
)

const (
	etherHeader = 14
	portBuffer  = 1 << 20
	// Frames a second that the loop takes of each kind, from all clients and from one.
	framesPerSecond = 5000
	framesPerClient = 200
)

// port is the packet sockets on the access interface, one for each kind of
// frame, so that a flood of one kind does not crowd out the others.
type port struct {
	index int
	conns []*packet.Conn
}

// dhcpOnly keeps client data from waking the daemon.
var dhcpOnly = []bpf.Instruction{
	bpf.LoadAbsolute{Off: etherHeader + 9, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_UDP, SkipFalse: 6},
	bpf.LoadAbsolute{Off: etherHeader + 6, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x1fff, SkipTrue: 4}, // a later fragment
	bpf.LoadMemShift{Off: etherHeader},
	bpf.LoadIndirect{Off: etherHeader + 2, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: dhcpv4.ServerPort, SkipFalse: 1},
	bpf.RetConstant{Val: 2048},
	bpf.RetConstant{},
}

// followInterface reopens the sockets when the interface has been made anew.
func (a *agent) followInterface() error {
	link, ok := a.Kernel.Link(a.Settings.Access.Interface)
	if a.port != nil && a.port.index == link.Index {
		return nil
	}
	a.port.close()
	if a.port = nil; !ok {
		return fmt.Errorf("the access interface %s is gone", a.Settings.Access.Interface)
	}
	p := &port{index: link.Index}
	err := errors.Join(a.listen(p, unix.ETH_P_ARP, nil, a.takeARP), a.listen(p, unix.ETH_P_IP, dhcpOnly, a.takeDHCP))
	if a.Settings.Access.Mode == config.Associated {
		err = errors.Join(err, a.listen(p, unix.ETH_P_802_2, nil, a.takeLLC))
	}
	if err != nil {
		p.close()
		return fmt.Errorf("listen on %s (it needs packet sockets, module af_packet): %w", a.Settings.Access.Interface, err)
	}
	a.port = p
	return nil
}

func (a *agent) listen(p *port, protocol int, filter []bpf.Instruction, take func(time.Time, frame)) error {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	conn, err := packet.Listen(&net.Interface{Index: p.index}, packet.Raw, protocol, &packet.Config{Filter: program})
	if err != nil {
		return err
	}
	p.conns = append(p.conns, conn)
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { kernel.GrowBuffers(int(fd), portBuffer) })
	}
	go a.read(conn, take)
	return nil
}

// frame is an Ethernet frame from a client.
type frame struct {
	from, to addr.MAC
	payload  []byte
}

func (a *agent) read(conn *packet.Conn, take func(time.Time, frame)) {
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
		dropped, ok := admission.admit(time.Now(), f.from)
		if !ok {
			continue
		}
		f.payload = slices.Clone(buffer[etherHeader:size])
		a.Do(func(now time.Time) {
			if dropped > 0 {
				a.Add("access_over_rate", dropped)
				a.overLimit(control.Warning{Name: floodWarning, Text: "frames are dropped: the access interface is flooded", Remedy: "find the sender with tcpdump"})
			}
			a.event(now, func() { take(now, f) })
		})
	}
}

// admission limits frames. A flood from made-up MACs spends only the budget
// for newcomers, and one from a single MAC only that MAC's.
type admission struct {
	newcomers     *rate.Limiter
	current, last map[addr.MAC]int
	turnAt        time.Time
	dropped       uint64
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
		l.dropped++
		return 0, false
	}
	l.current[from]++
	dropped, l.dropped = l.dropped, 0
	return dropped, true
}

func (p *port) close() {
	if p != nil {
		for _, conn := range p.conns {
			_ = conn.Close()
		}
	}
}

// mac is the address that clients know this router by.
func (a *agent) mac() addr.MAC {
	if a.Settings.Access.Mode == config.Associated {
		return addr.VirtualGateway
	}
	link, _ := a.Kernel.Link(a.Settings.Access.Interface)
	return link.MAC
}

// send waits for the kernel to be ready for the traffic that the frame may draw.
func (a *agent) send(to addr.MAC, kind ethernet.EtherType, payload []byte) {
	data, err := (&ethernet.Frame{Destination: to.Hardware(), Source: a.mac().Hardware(), EtherType: kind, Payload: payload}).MarshalBinary()
	if err != nil || a.port == nil {
		return
	}
	raw, err := a.port.conns[0].SyscallConn()
	address := &unix.SockaddrLinklayer{Ifindex: a.port.index, Protocol: networkOrder(uint16(kind))}
	a.AfterApply(func() {
		if err == nil { // never waiting: a full radio queue must not stop the loop
			_ = raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), data, unix.MSG_DONTWAIT, address) })
		}
		if err != nil {
			a.Count("access_unsent")
		}
	})
}
