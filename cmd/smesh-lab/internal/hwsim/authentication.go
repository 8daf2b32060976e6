package hwsim

import "encoding/binary"

func (r *Radio) noteAuthentication(frame []byte) {
	const authentication, header, fastTransition = 0xb0, 24, 2
	if len(frame) >= header+2 && frame[0] == authentication {
		r.fast = binary.LittleEndian.Uint16(frame[header:]) == fastTransition
	}
}

// CameByFastTransition reports whether the last authentication frame that a radio sent was one of 802.11r.
func (m *Medium) CameByFastTransition(r *Radio) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return r.fast
}
