package wired

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"

	"smesh/gateway/wired/offload"
	"smesh/shared/addr"
	"smesh/shared/kernel"
)

// The kernel keeps a large TCP segment whole through one tunnel, but not through two. So
// beside wireguard-go the daemon is the link's VXLAN too, and sends what the kernel's would.

const (
	// atFrame is the size of the headers before a frame: IPv6, UDP and VXLAN.
	atFrame  = linkOverhead - ethernetHeader
	atUDP    = ipv6.HeaderLen
	atVXLAN  = atUDP + 8
	hopLimit = 64

	ethernetHeader = 14
)

var vxlanHeader = []byte{0x08, 6: linkVNI, 7: 0}

// remote is where the frames for one MAC go.
type remote struct {
	address netip.Addr
	// width is 0 unless its path is narrow.
	width int
}

// vxlan is the device that wireguard-go reads and writes. Frames come from the TAP
// device and go to it. All other packets, probes and fragments, are smesh-wg's.
type vxlan struct {
	tun.Device
	tap  tap
	self netip.Addr
	// joined gets the frames whose fragments the kernel has joined.
	joined *net.UDPConn

	remotes atomic.Pointer[map[addr.MAC]remote]
	// known ends the wait for the first remotes. A neighbour solicitation that goes nowhere costs a second.
	known sync.WaitGroup
	begin func()

	buffer []byte
	batch  batch
	// backlog holds the packets that go ahead of the TAP device's next.
	backlog backlog
}

func openVXLAN(self netip.Addr) (_ *vxlan, err error) {
	v := &vxlan{self: self, buffer: make([]byte, offload.HeaderSize+2*device.MaxMessageSize)}
	v.remotes.Store(&map[addr.MAC]remote{})
	v.known.Add(1)
	v.begin = sync.OnceFunc(v.known.Done)
	file, err := openTun(kernel.WireGuardDevice, unix.IFF_TUN, nil)
	if err != nil {
		return nil, fmt.Errorf("%w; load the kernel module wireguard, or tun", err)
	}
	if v.Device, err = tun.CreateTUNFromFile(file, maxTunnelMTU); err != nil {
		return nil, errors.Join(fmt.Errorf("set up %s: %w", kernel.WireGuardDevice, err), file.Close())
	}
	if v.tap, err = openTap(); err == nil {
		v.joined, err = net.ListenUDP("udp6", &net.UDPAddr{Port: LinkPort})
	}
	if err != nil {
		_ = v.Close()
		return nil, err
	}
	if raw, err := v.joined.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			kernel.GrowBuffers(int(fd), socketBuffer)
			_ = unix.BindToDevice(int(fd), kernel.WireGuardDevice) // the gateway's rules see to that too
		})
	}
	go v.readOthers()
	go v.readJoined()
	return v, nil
}

func (v *vxlan) setRemotes(remotes map[addr.MAC]remote) {
	v.remotes.Store(&remotes)
	v.begin()
}

func (v *vxlan) BatchSize() int { return conn.IdealBatchSize }

func (v *vxlan) Close() error {
	if v.begin(); v.joined != nil {
		_ = v.joined.Close()
	}
	_ = v.tap.Close() // a nil file says so
	return v.Device.Close()
}

// Read takes all that waits, because wireguard-go sends a batch in one call. An error
// makes it close the device, which is then repaired.
func (v *vxlan) Read(buffers [][]byte, sizes []int, offset int) (int, error) {
	v.known.Wait()
	b := &v.batch
	*b = batch{buffers: buffers, sizes: sizes, offset: offset}
	for v.backlog.moveTo(b); b.count == 0; v.backlog.moveTo(b) {
		// The other half is kept for a read that yields many frames.
		err := v.tap.readFrames(v.buffer, v.send, func(drained bool) bool {
			return b.count >= len(buffers)/2 || drained && b.count > 0 || v.backlog.waits()
		})
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = v.tap.SetReadDeadline(time.Time{})
		}
		if err != nil {
			return 0, err
		}
	}
	return b.count, nil
}

func (v *vxlan) send(f offload.Frame) {
	remotes := *v.remotes.Load()
	if to, ok := remotes[addr.MAC(f.Headers)]; ok {
		v.sendTo(to, f)
		return
	}
	for _, to := range remotes {
		v.sendTo(to, f)
	}
}

func (v *vxlan) sendTo(to remote, f offload.Frame) {
	size := atFrame + len(f.Headers) + len(f.Data)
	if width := cmp.Or(to.width, size); size > width || v.batch.full() || v.backlog.waits() {
		v.backlog.add(split(v.encapsulate(make([]byte, size), to.address, f), width)...)
	} else {
		v.encapsulate(v.batch.next(size), to.address, f)
	}
}

func (v *vxlan) encapsulate(packet []byte, to netip.Addr, f offload.Frame) []byte {
	be, udp := binary.BigEndian, packet[atUDP:]
	be.PutUint32(packet, ipv6.Version<<28|uint32(frameClass(f.Headers))<<20)
	be.PutUint16(packet[atLength:], uint16(len(udp)))
	packet[atNextHeader], packet[atHopLimit] = unix.IPPROTO_UDP, hopLimit
	*(*[16]byte)(packet[atSource:]), *(*[16]byte)(packet[atDestination:]) = v.self.As16(), to.As16()
	be.PutUint64(udp, LinkPort<<48|LinkPort<<32|uint64(len(udp))<<16|uint64(f.Sum))
	copy(packet[atVXLAN:], vxlanHeader)
	be.PutUint16(udp[6:], cmp.Or(^offload.Sum(offload.PseudoSum(packet, unix.IPPROTO_UDP, len(udp)), packet[atUDP:atFrame]), 0xffff))
	copy(packet[atFrame+copy(packet[atFrame:], f.Headers):], f.Data)
	return packet
}

// frameClass returns the DSCP of the packet in a frame.
func frameClass(frame []byte) byte {
	if len(frame) < ethernetHeader+2 {
		return 0
	}
	switch ip := frame[ethernetHeader:]; binary.BigEndian.Uint16(frame[ethernetHeader-2:]) {
	case unix.ETH_P_IP:
		return ip[1] &^ 3
	case unix.ETH_P_IPV6:
		return trafficClass(ip)
	}
	return 0
}

// Write trusts WireGuard for the UDP checksum.
func (v *vxlan) Write(buffers [][]byte, offset int) (int, error) {
	frames := make([][]byte, 0, len(buffers))
	for i, buffer := range buffers {
		if packet := buffer[offset:]; isVXLAN(packet) {
			frames = append(frames, packet[atFrame:])
		} else if _, err := v.Device.Write(buffers[i:i+1], offset); errors.Is(err, os.ErrClosed) {
			return i, err
		}
	}
	v.tap.writeFrames(frames...)
	return len(buffers), nil
}

func isVXLAN(packet []byte) bool {
	return len(packet) >= linkOverhead && packet[0]>>4 == ipv6.Version && packet[atNextHeader] == unix.IPPROTO_UDP &&
		binary.BigEndian.Uint16(packet[atUDP+2:]) == LinkPort && bytes.HasPrefix(packet[atVXLAN:], vxlanHeader)
}

func (v *vxlan) readJoined() {
	buffer := make([]byte, maxTunnelMTU)
	for {
		n, err := v.joined.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if frame, ok := bytes.CutPrefix(buffer[:n], vxlanHeader); ok {
			v.tap.writeFrames(frame)
		}
	}
}

// readOthers interrupts Read for each packet of smesh-wg.
func (v *vxlan) readOthers() {
	buffers, sizes := [][]byte{make([]byte, device.MaxMessageSize)}, []int{0}
	for {
		if _, err := v.Device.Read(buffers, sizes, 0); err != nil {
			_ = v.tap.Close() // which ends Read
			return
		}
		v.backlog.add(slices.Clone(buffers[0][:sizes[0]]))
		_ = v.tap.SetReadDeadline(time.Unix(1, 0))
	}
}
