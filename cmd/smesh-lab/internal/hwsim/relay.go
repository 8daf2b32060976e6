package hwsim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/netlink/nlenc"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// The module's generic netlink commands and attributes.
const (
	commandRegister = 1
	commandFrame    = 2
	commandOutcome  = 3

	attrReceiver    = 1
	attrTransmitter = 2
	attrFrame       = 3
	attrFlags       = 4
	attrRate        = 5
	attrSignal      = 6
	attrTries       = 7
	attrCookie      = 8
	attrFrequency   = 19

	flagAcknowledged = 4
)

func (m *Medium) register() (err error) {
	if m.conn, err = genetlink.Dial(nil); err != nil {
		return err
	}
	family, err := m.conn.GetFamily("MAC80211_HWSIM")
	if err == nil {
		m.family = family.ID
		err = errors.Join(m.conn.SetReadBuffer(16<<20), m.send(commandRegister, nil))
	}
	if err != nil {
		_ = m.conn.Close()
	}
	return err
}

func (m *Medium) send(command uint8, attrs []netlink.Attribute) error {
	data, err := netlink.MarshalAttributes(attrs)
	if err == nil {
		_, err = m.conn.Send(genetlink.Message{Header: genetlink.Header{Command: command, Version: 1}, Data: data}, m.family, netlink.Request)
	}
	return err
}

// relay carries frames until the connection is closed.
func (m *Medium) relay() error {
	for {
		messages, _, err := m.conn.Receive()
		for _, message := range messages {
			if message.Header.Command == commandFrame {
				err = errors.Join(err, m.carry(message.Data))
			}
		}
		switch {
		case m.closed.Load():
			return nil
		case err == nil, errors.Is(err, unix.EINVAL): // a radio that is off, or on another channel
		default:
			return fmt.Errorf("carry a frame: %w", err)
		}
	}
}

// carry hands a frame to each radio in range, and tells the sender its outcome.
func (m *Medium) carry(data []byte) error {
	attrs, err := netlink.UnmarshalAttributes(data)
	if err != nil {
		return err
	}
	sent := map[uint16]netlink.Attribute{}
	for _, attr := range attrs {
		sent[attr.Type] = attr
	}
	number := func(kind uint16, n int) netlink.Attribute {
		return netlink.Attribute{Type: kind, Data: nlenc.Int32Bytes(int32(n))}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	i := slices.IndexFunc(m.radios, func(r *Radio) bool { return r.id() == addr.MAC(sent[attrTransmitter].Data) })
	if i < 0 {
		return nil
	}
	m.radios[i].noteAuthentication(sent[attrFrame].Data)
	flags, ackSignal := int(binary.NativeEndian.Uint32(sent[attrFlags].Data)), 0
	for hearer, signal := range m.radios[i].hearers {
		id := hearer.id()
		err = errors.Join(err, m.send(commandFrame, []netlink.Attribute{
			{Type: attrReceiver, Data: id[:]}, sent[attrFrame], sent[attrFrequency], number(attrRate, 0), number(attrSignal, signal),
		}))
		if bytes.Equal(hearer.MAC[1:], sent[attrFrame].Data[5:10]) { // a radio's further networks differ in the first byte
			flags, ackSignal = flags|flagAcknowledged, signal
			// One try at the first rate, and the other three rates unused.
			copy(sent[attrTries].Data[1:], []byte{1, 0xff, 0, 0xff, 0, 0xff, 0})
		}
	}
	return errors.Join(err, m.send(commandOutcome, []netlink.Attribute{
		sent[attrTransmitter], sent[attrCookie], sent[attrTries], number(attrFlags, flags), number(attrSignal, ackSignal),
	}))
}
