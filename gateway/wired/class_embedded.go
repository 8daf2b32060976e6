package wired

import (
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"
)

// wireguard-go encrypts a packet in the buffer that it was read into, and never
// uses the last byte of that. So the byte can take the packet's class from the
// TUN device to the socket.

// classNoting notes the class of each packet that is read.
type classNoting struct{ tun.Device }

func (c classNoting) Read(buffers [][]byte, sizes []int, offset int) (int, error) {
	count, err := c.Device.Read(buffers, sizes, offset)
	for i, buffer := range buffers[:count] {
		buffer[:cap(buffer)][cap(buffer)-1] = trafficClass(buffer[offset : offset+sizes[i]])
	}
	return count, err
}

func notedClass(message []byte) byte {
	if cap(message) != device.MaxMessageSize || len(message) <= device.MessageKeepaliveSize || message[0] != device.MessageTransportType {
		return 0
	}
	return message[:cap(message)][cap(message)-1]
}
