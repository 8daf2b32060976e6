package wired

import (
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

// batching reads all the packets that wait in a TUN device. wireguard-go sends a
// batch in one call, but makes one only from TCP's large segments, and those of
// a tunnel reach the device already cut up.
type batching struct{ tun.Device }

func (b batching) Read(buffers [][]byte, sizes []int, offset int) (int, error) {
	count, err := b.Device.Read(buffers, sizes, offset)
	// The other half is kept for a read that yields many segments.
	for err == nil && count < len(buffers)/2 && b.readable() {
		var more int
		more, err = b.Device.Read(buffers[count:], sizes[count:], offset)
		count += more
	}
	return count, err
}

func (b batching) readable() (ready bool) {
	if raw, err := b.File().SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a closed device has nothing to read
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			ready = n > 0
		})
	}
	return ready
}
