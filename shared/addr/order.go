package addr

import "encoding/binary"

// NetworkOrder returns the number whose bytes in memory are those of v in a
// packet, like htons. On a big-endian machine that is v itself.
func NetworkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}
