package hostapd

import (
	"errors"
	"net"
	"slices"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"
)

const (
	keyEtherType = 0x88b7
	// loopback is the index of lo in every namespace.
	loopback = 1
)

// KeySocket sends and receives the access points' key frames. A hook leads them over lo,
// which no client can send to, and where no client's traffic has to be sifted for them.
type KeySocket struct{ conn *packet.Conn }

// OpenKeySocket calls take for each frame, from a goroutine of its own, until the socket is closed.
func OpenKeySocket(take func(frame []byte)) (*KeySocket, error) {
	conn, err := packet.Listen(&net.Interface{Index: loopback}, packet.Raw, keyEtherType, nil)
	if err != nil {
		return nil, err
	}
	go func() {
		buffer := make([]byte, 2048)
		for {
			if size, _, err := conn.ReadFrom(buffer); err == nil {
				take(slices.Clone(buffer[:size]))
			} else if !errors.Is(err, unix.ENETDOWN) {
				return
			}
		}
	}()
	return &KeySocket{conn}, nil
}

// Send never waits, as lo has no queue. It sets the frame's EtherType, so that nothing else gets in by this way.
func (s *KeySocket) Send(frame []byte) error {
	frame[12], frame[13] = keyEtherType>>8, keyEtherType&0xff
	_, err := s.conn.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]})
	return err
}

// Close ends the calls.
func (s *KeySocket) Close() { _ = s.conn.Close() }
