package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/shared/linkstate/medium"
	"smesh/shared/wire"
)

// Frames is what was sent on the backbone in some time.
type Frames struct {
	Elapsed time.Duration
	// Data is clients' packets, tunnelled or plainly routed to and from the far
	// end. Control is everything else, neighbour discovery included.
	Control, Data Tally
}

// Tally counts frames of one kind.
type Tally struct {
	// Frames includes Broadcasts, which includes multicasts.
	Frames, Broadcasts int
	Bytes              int
	// Airtime is what they would take on a radio, by medium.Airtime.
	Airtime time.Duration
}

// ControlRate returns control frames a second.
func (f Frames) ControlRate() float64 { return float64(f.Control.Frames) / f.Elapsed.Seconds() }

// DataRate returns data frames a second.
func (f Frames) DataRate() float64 { return float64(f.Data.Frames) / f.Elapsed.Seconds() }

func (f Frames) String() string {
	return fmt.Sprintf("%.1f control and %.1f data frames a second, over %v", f.ControlRate(), f.DataRate(), f.Elapsed.Round(time.Millisecond))
}

// CountFrames counts what both ends of the link send, for the given time.
func (link *Link) CountFrames(d time.Duration) Frames {
	return link.lab.CountFrames(d, link.Ends[:]...)
}

// CountFrames counts what the ports send, for the given time. It listens on the
// medium, so it need not trust a daemon. With offloads on an ideal link, one
// frame of TCP may stand for many.
func (l *Lab) CountFrames(d time.Duration, ports ...*air.Port) (frames Frames) {
	var monitors []*packet.Conn
	for _, port := range ports {
		conn, err := port.Monitor()
		if err != nil {
			l.Check(err)
			return frames
		}
		defer conn.Close()
		monitors = append(monitors, conn)
	}
	var mu sync.Mutex
	var reading sync.WaitGroup
	counting := false
	for _, conn := range monitors {
		reading.Go(func() {
			for frame := make([]byte, 1<<16); ; {
				n, _, err := conn.ReadFrom(frame)
				if errors.Is(err, unix.ENETDOWN) {
					continue
				} else if err != nil {
					return
				}
				mu.Lock()
				if counting {
					frames.add(frame[:n])
				}
				mu.Unlock()
			}
		})
	}
	count := func(on bool) time.Time {
		mu.Lock()
		defer mu.Unlock()
		counting = on
		return time.Now()
	}
	const drain = 50 * time.Millisecond // for what came while the monitors were opened
	_ = l.Sleep(drain)                  // a fault is known already
	began := count(true)
	_ = l.Sleep(d)
	elapsed := count(false).Sub(began)
	for _, conn := range monitors {
		stats, err := conn.Stats()
		if err == nil && stats.Drops > 0 {
			err = fmt.Errorf("the frame counter missed %d frames of %d; the machine is too busy", stats.Drops, stats.Packets)
		}
		l.Check(errors.Join(err, conn.SetReadDeadline(time.Now())))
	}
	reading.Wait()
	frames.Elapsed = elapsed
	return frames
}

func (f *Frames) add(frame []byte) {
	tally, broadcast := &f.Control, frame[0]&1 != 0
	if IsData(frame) {
		tally = &f.Data
	}
	tally.Frames++
	tally.Bytes += len(frame)
	if broadcast {
		tally.Broadcasts++
	}
	tally.Airtime += medium.Airtime(len(frame), broadcast)
}

// IsData tells a client's packet, in any of its wrappings, from a control frame.
// It takes later fragments for data, as no control message needs them.
func IsData(frame []byte) bool {
	const batmanUnicast, batmanHeader = 0x40, 10
	protocol, payload := binary.BigEndian.Uint16(frame[12:]), frame[medium.LinkHeader:]
	if protocol == unix.ETH_P_BATMAN && len(payload) >= batmanHeader+medium.LinkHeader && payload[0] == batmanUnicast {
		return IsData(payload[batmanHeader:])
	}
	return protocol == unix.ETH_P_IP && isDataPacket(payload)
}

func isDataPacket(ip []byte) bool {
	const offset, protocol, source, destination, destinationPort = 6, 9, 12, 16, 22
	if len(ip) < destinationPort+2 {
		return false
	}
	isFar := func(at int) bool { return netip.AddrFrom4([4]byte(ip[at:])) == FarAddr }
	return isFar(source) || isFar(destination) || binary.BigEndian.Uint16(ip[offset:])&0x1fff != 0 ||
		ip[protocol] == unix.IPPROTO_UDP && binary.BigEndian.Uint16(ip[destinationPort:]) == wire.TunnelPort
}
