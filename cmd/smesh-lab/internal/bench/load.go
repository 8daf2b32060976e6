package bench

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
)

// The meter's transfers hash every byte, and its calls record every packet.
// These loads do neither, so that the mesh is what limits them.

// Stream is a TCP connection from a client to the far end.
type Stream struct{ Near, Far net.Conn }

func OpenStream(l *lab.Lab, c *lab.Client) (Stream, error) { return OpenStreamIn(addr.IPv4, l, c) }

func OpenStreamIn(family addr.Family, l *lab.Lab, c *lab.Client) (s Stream, err error) {
	var listener net.Listener
	if err := l.Far.Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(l.Far.In(family).Addr(), 0).String())
		return err
	}); err != nil {
		return s, err
	}
	defer listener.Close()
	if err := c.Do(func() (err error) {
		s.Near, err = net.DialTimeout("tcp", listener.Addr().String(), Patience)
		return err
	}); err != nil {
		return s, err
	}
	l.OnClose(s.Near.Close)
	defer time.AfterFunc(Patience, func() { _ = listener.Close() }).Stop()
	if s.Far, err = listener.Accept(); err == nil {
		l.OnClose(s.Far.Close)
	}
	return s, err
}

// Mbit sends for a while, and returns the rate up to the last byte's arrival.
func (s Stream) Mbit(direction meter.Direction, duration time.Duration) (float64, error) {
	from, to := s.Near, s.Far
	if direction == meter.Down {
		from, to = to, from
	}
	began := time.Now()
	if err := errors.Join(from.SetDeadline(began.Add(duration+Patience)), to.SetDeadline(began.Add(duration+Patience))); err != nil {
		return 0, err
	}
	// A block's last byte says whether it is the last block.
	const size = 64 << 10
	sent := make(chan error, 1)
	go func() {
		var err error
		for block := make([]byte, size); err == nil && block[size-1] == 0; _, err = from.Write(block) {
			if time.Since(began) >= duration {
				block[size-1] = 1
			}
		}
		sent <- err
	}()
	bytes := 0
	for block := make([]byte, size); block[size-1] == 0; bytes += size {
		if _, err := io.ReadFull(to, block); err != nil {
			return 0, errors.Join(fmt.Errorf("the connection broke: %w", err), <-sent)
		}
	}
	return float64(bytes) * 8 / 1e6 / time.Since(began).Seconds(), <-sent
}

// smallPayload makes an Ethernet frame of the least size, 64 bytes.
const smallPayload = 18

// Kpps floods the path with small UDP packets, and returns how many thousands
// arrived a second.
func Kpps(l *lab.Lab, c *lab.Client, direction meter.Direction, duration time.Duration) (float64, error) {
	return KppsIn(addr.IPv4, l, c, direction, duration)
}

func KppsIn(family addr.Family, l *lab.Lab, c *lab.Client, direction meter.Direction, duration time.Duration) (float64, error) {
	near, err := listenUDP(c.In(family))
	if err != nil {
		return 0, err
	}
	defer near.Close()
	far, err := listenUDP(l.Far.In(family))
	if err != nil {
		return 0, err
	}
	defer far.Close()

	packet, destination := make([]byte, smallPayload), far.LocalAddr()
	public, err := exchange(near, far, destination)
	if err == nil {
		_, err = exchange(far, near, public)
	}
	if err != nil {
		return 0, err
	}
	from, to := near, far
	if direction == meter.Down {
		from, to, destination = far, near, public
	}
	var arrived atomic.Int64
	go func() {
		for buffer := make([]byte, smallPayload); ; arrived.Add(1) {
			if _, _, err := to.ReadFrom(buffer); err != nil {
				return
			}
		}
	}()
	began := time.Now()
	for time.Since(began) < duration {
		_, _ = from.WriteTo(packet, destination) // one that cannot leave is not counted
	}
	return float64(arrived.Load()) / 1000 / time.Since(began).Seconds(), nil
}

func listenUDP(host meter.Host) (conn net.PacketConn, err error) {
	address := netip.AddrPortFrom(host.Addr(), 0).String()
	err = host.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", address)
		return err
	})
	return conn, err
}

// exchange gets one datagram across, and returns the source that it showed.
func exchange(from, to net.PacketConn, destination net.Addr) (net.Addr, error) {
	if err := to.SetReadDeadline(time.Now().Add(Patience)); err != nil {
		return nil, err
	}
	if _, err := from.WriteTo([]byte{0}, destination); err != nil {
		return nil, err
	}
	_, source, err := to.ReadFrom(make([]byte, 1))
	return source, err
}

// OpenFlows starts UDP flows from one port of a client to many of the far end.
func OpenFlows(l *lab.Lab, c *lab.Client, count int) error {
	conn, err := listenUDP(c)
	if err != nil {
		return err
	}
	l.OnClose(conn.Close)
	const firstPort = 2000
	for i := range count {
		if _, err := conn.WriteTo([]byte{0}, &net.UDPAddr{IP: lab.FarAddr.AsSlice(), Port: firstPort + i}); err != nil {
			return err
		}
	}
	return nil
}

// KeepFlows makes a gateway remember silent UDP flows to the end of a benchmark.
func KeepFlows(gateway *lab.Node) error {
	return gateway.Sysctl("net.netfilter.nf_conntrack_udp_timeout", "600")
}
