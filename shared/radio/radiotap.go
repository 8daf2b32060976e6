package radio

import (
	"encoding/binary"

	"smesh/shared/addr"
)

// Frame is an overheard data frame.
type Frame struct {
	// From is the transmitter.
	From addr.MAC
	// Signal is in dBm, and 0 if the driver gives none.
	Signal int
	// Retry says that an earlier try of this frame went unacknowledged.
	Retry bool
}

// The 802.11 header: frame control, duration, receiver, transmitter.
const (
	versionAndType = 0x0f
	typeData       = 0x08
	flagRetry      = 0x08
	transmitterAt  = 10
	headerPrefix   = 16
)

// Radiotap's bits of presence, and the flag for a damaged frame.
const (
	fieldFlags   = 1
	fieldSignal  = 5
	fieldTxFlags = 15
	fieldMore    = 31
	flagBadFCS   = 0x40
)

// radiotapFields lays out the fields up to the signal: timer, flags, rate,
// channel, hop set and signal.
var radiotapFields = [...]struct{ size, align int }{{8, 8}, {1, 1}, {1, 1}, {4, 2}, {2, 2}, {1, 1}}

// parseFrame reads a radiotap header and the 802.11 header behind it. It
// accepts only intact data frames that another station sent.
func parseFrame(b []byte) (Frame, bool) {
	if len(b) < 8 || b[0] != 0 {
		return Frame{}, false
	}
	length := int(binary.LittleEndian.Uint16(b[2:]))
	if length < 8 || len(b) < length+headerPrefix {
		return Frame{}, false
	}
	signal, ok := parseRadiotap(b[:length])
	header := b[length:]
	from := addr.MAC(header[transmitterAt:])
	if !ok || header[0]&versionAndType != typeData || !from.IsStation() {
		return Frame{}, false
	}
	return Frame{From: from, Signal: signal, Retry: header[1]&flagRetry != 0}, true
}

func parseRadiotap(b []byte) (signal int, ok bool) {
	present := binary.LittleEndian.Uint32(b[4:])
	if present&(1<<fieldTxFlags) != 0 {
		return 0, false // the echo of a frame of our own
	}
	at := 8
	for word := present; word&(1<<fieldMore) != 0; at += 4 {
		if at+4 > len(b) {
			return 0, false
		}
		word = binary.LittleEndian.Uint32(b[at:])
	}
	for bit, field := range radiotapFields {
		if present&(1<<bit) == 0 {
			continue
		}
		at = (at + field.align - 1) &^ (field.align - 1)
		if at+field.size > len(b) || bit == fieldFlags && b[at]&flagBadFCS != 0 {
			return 0, false
		}
		if bit == fieldSignal {
			signal = int(int8(b[at]))
		}
		at += field.size
	}
	return signal, true
}
