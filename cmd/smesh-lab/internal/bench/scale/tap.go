package scale

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/shared/config"
	"smesh/shared/wire"
)

// trafficKind sorts control traffic by its cause.
type trafficKind int

const (
	linkStateTraffic trafficKind = iota
	probeTraffic
	routedTraffic
	accessTraffic
	uplinkTraffic
	trafficKinds
)

var trafficNames = [trafficKinds]string{"Link state", "Link probes", "Node to node", "ARP, DHCP", "Uplink"}

// callPort is the far end's port for the first call. Each call has its own.
const callPort, callPorts = 20000, 1000

// callInWireGuard is the size of a call's packet on a wired link, which is all
// that shows of it: two tunnels, padding to 16 bytes, and WireGuard's headers.
const callInWireGuard = (160+28+wire.TunnelOverhead+70+15)/16*16 + 60

// tap counts all that a node sends and receives but calls, in bytes from the IP
// or ARP header on. It listens on the interfaces, so it need not trust the daemon.
type tap struct {
	bytes [trafficKinds]atomic.Int64
	// large counts the packets that only trains, probes of width and the first sync have.
	large atomic.Int64
	conns []*packet.Conn
}

func startTap(l *lab.Lab, n *lab.Node) (*tap, error) {
	t := new(tap)
	ports := []*air.Port{n.Radio, n.Access}
	if n.Uplink != nil {
		ports = append(ports, n.Uplink.Port)
	}
	for _, port := range ports {
		var conn *packet.Conn
		if err := n.Do(func() error {
			device, err := net.InterfaceByName(port.Name)
			if err == nil {
				conn, err = packet.Listen(device, packet.Raw, unix.ETH_P_ALL, nil)
			}
			return err
		}); err != nil {
			return nil, err
		}
		l.OnClose(conn.Close)
		if err := enlarge(conn); err != nil {
			return nil, err
		}
		t.conns = append(t.conns, conn)
		go t.count(conn, port.Name)
	}
	return t, nil
}

func enlarge(conn *packet.Conn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 8<<20) })
	return errors.Join(controlErr, err)
}

func (t *tap) count(conn *packet.Conn, device string) {
	const header = 14
	for frame := make([]byte, 2048); ; {
		n, _, err := conn.ReadFrom(frame)
		if err != nil {
			return
		}
		if kind, control := classify(device, ethernet.EtherType(binary.BigEndian.Uint16(frame[12:])), frame[header:n]); control {
			t.bytes[kind].Add(int64(n - header))
		}
		if n > wire.MaxPayload {
			t.large.Add(1)
		}
	}
}

// take returns the bytes since the last call.
func (t *tap) take() (bytes [trafficKinds]int64, err error) {
	for kind := range bytes {
		bytes[kind] = t.bytes[kind].Swap(0)
	}
	for _, conn := range t.conns {
		stats, err := conn.Stats()
		if err != nil {
			return bytes, err
		}
		if stats.Drops > stats.Packets/100 {
			return bytes, fmt.Errorf("a tap missed %d packets of %d; the machine is too busy", stats.Drops, stats.Packets)
		}
	}
	return bytes, nil
}

func classify(device string, protocol ethernet.EtherType, p []byte) (kind trafficKind, control bool) {
	const ipv6NextHeader = 6
	switch {
	case protocol == ethernet.EtherTypeIPv4 && isCall(p):
		return 0, false
	case device == lab.UplinkInterface:
		return uplinkTraffic, true
	case device == lab.AccessInterface:
		return accessTraffic, true
	case protocol != ethernet.EtherTypeIPv6:
		return routedTraffic, true
	case len(p) > ipv6NextHeader && p[ipv6NextHeader] == unix.IPPROTO_UDP:
		return linkStateTraffic, true
	default:
		return probeTraffic, true
	}
}

// isCall looks through the tunnel. Nothing in the lab sends IP options.
func isCall(p []byte) bool {
	const protocol, ports = 9, 20
	if len(p) < ports+4 || p[protocol] != unix.IPPROTO_UDP {
		return false
	}
	from, to := binary.BigEndian.Uint16(p[ports:]), binary.BigEndian.Uint16(p[ports+2:])
	if from == config.DefaultUplinkPort+1 {
		return len(p) == callInWireGuard
	}
	if to == wire.TunnelPort {
		return len(p) > wire.TunnelOverhead && isCall(p[wire.TunnelOverhead:])
	}
	return from-callPort < callPorts || to-callPort < callPorts
}
