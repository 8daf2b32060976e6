package wired

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"smesh/gateway/wired/offload"
	"smesh/shared/kernel"
)

// offloadTunnels is TUN_F_UDP_TUNNEL_GSO, of Linux 6.17.
const offloadTunnels = 0x80

// tap is smesh-wire where WireGuard is embedded. The device outlasts the daemon, and so do its routes.
type tap struct {
	*os.File
	raw syscall.RawConn
	// merges says that the kernel takes large segments inside the tunnel.
	merges bool
}

// openTun makes or adopts a TUN or TAP device, and sets it up before anything is read.
func openTun(name string, flags uint16, prepare func(fd int) error) (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err == nil {
		request, _ := unix.NewIfreq(name) // our names are short enough
		request.SetUint16(flags | unix.IFF_NO_PI)
		if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil && prepare != nil {
			err = prepare(fd)
		}
		if err == nil {
			return os.NewFile(uintptr(fd), name), nil
		}
		_ = unix.Close(fd)
	}
	return nil, fmt.Errorf("create %s: %w", name, err)
}

func openTap() (t tap, err error) {
	t.File, err = openTun(kernel.WireDevice, unix.IFF_TAP|unix.IFF_VNET_HDR, func(fd int) error {
		err := errors.Join(
			unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1),
			unix.IoctlSetPointerInt(fd, unix.TUNSETVNETLE, 1),
			unix.IoctlSetPointerInt(fd, unix.TUNSETVNETHDRSZ, offload.HeaderSize),
		)
		t.merges = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6|offloadTunnels) == nil
		return err
	})
	if err == nil {
		// It loses its carrier with the daemon. Finding its neighbours again could cost a second.
		_ = kernel.IPv6Switch(kernel.WireDevice, "ndisc_evict_nocarrier").Write("0")
		t.raw, err = t.SyscallConn()
	}
	return t, err
}

// readFrames passes on frames until there are enough, and waits while there are none.
func (t tap) readFrames(buffer []byte, each func(offload.Frame), enough func(drained bool) bool) (err error) {
	waitErr := t.raw.Read(func(fd uintptr) bool {
		for !enough(false) {
			var n int
			if n, err = unix.Read(int(fd), buffer); errors.Is(err, unix.EAGAIN) {
				err = nil
				return enough(true)
			} else if err != nil {
				return true
			}
			offload.Cut(buffer[:n], each)
		}
		return true
	})
	return errors.Join(err, waitErr)
}

// writeFrames drops what the kernel refuses, as a link would.
func (t tap) writeFrames(frames ...[]byte) {
	_ = t.raw.Control(func(fd uintptr) {
		for len(frames) > 0 {
			var parts [][]byte
			if t.merges {
				parts, frames = offload.Merge(frames)
			} else {
				parts, frames = offload.Plain(frames[0]), frames[1:]
			}
			_, _ = unix.Writev(int(fd), parts)
		}
	})
}
