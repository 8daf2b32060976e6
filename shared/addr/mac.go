package addr

import (
	"bytes"
	"fmt"
	"net"
)

// MAC is an Ethernet address that can be a map key.
type MAC [6]byte

var (
	// Broadcast reaches every station on a link.
	Broadcast = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	// VirtualGateway is the gateway that clients see at every router in
	// associated mode. Phones rebuild their network if it differs after a roam.
	VirtualGateway = MAC{0x02, 'S', 'M', 'E', 'S', 'H'}
)

// MACFrom converts a hardware address, if it is an Ethernet one.
func MACFrom(hw []byte) (MAC, bool) {
	if len(hw) != len(MAC{}) {
		return MAC{}, false
	}
	return MAC(hw), true
}

// Hardware returns the address in the standard library's form.
func (m MAC) Hardware() net.HardwareAddr { return m[:] }

// IsStation reports whether a single device can have this address.
func (m MAC) IsStation() bool { return m[0]&1 == 0 && m != MAC{} }

// Compare orders addresses bytewise.
func (m MAC) Compare(o MAC) int { return bytes.Compare(m[:], o[:]) }

func (m MAC) String() string { return m.Hardware().String() }

// MarshalText writes the usual colon form.
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText reads any form that net.ParseMAC knows.
func (m *MAC) UnmarshalText(text []byte) error {
	hw, _ := net.ParseMAC(string(text))
	mac, ok := MACFrom(hw)
	if !ok {
		return fmt.Errorf("%q is not a MAC address like 02:00:5e:10:00:01", text)
	}
	*m = mac
	return nil
}
