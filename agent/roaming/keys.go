package roaming

import (
	"encoding/binary"
	"encoding/hex"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// A key frame is hostapd's own: an Ethernet header, an OUI with three more bytes, the length
// of the fields that are only authenticated, those fields, and the encrypted ones.
const (
	fieldsAt    = 14 + 6 + 2
	fieldHeader = 4
	// holderField is the R0KH-ID: the nas_identifier of the access point at which the client first authenticated.
	holderField = 4
)

// KeyFrame takes a frame from one of this router's access points, and sends it to the
// one router that it is for. It may change the frame.
func (m *Machine) KeyFrame(now time.Time, frame []byte) {
	if len(frame) < fieldsAt || len(frame) > wire.MaxPayload {
		return
	}
	to := addr.MAC(frame)
	sender, ours := find(m.own, addr.MAC(frame[6:]))
	if _, arrived := find(m.own, to); !ours || arrived {
		return // our own deliveries are heard too
	}
	if !m.keyFrames.AllowN(now, 1) {
		m.out.Count("key_frames_over_rate")
		return
	}
	// Hostapd's seal leaves the destination out. And were a request to arrive as a
	// broadcast, it would drop the first from each sender.
	if to == addr.Broadcast {
		to = keyHolder(frame)
		copy(frame, to[:])
	}
	for p := range m.view.Reachable() {
		if receiver, ok := find(p.AccessPoints, to); !ok || receiver.SSID != sender.SSID {
			continue
		}
		if p == m.view.Self() {
			m.out.Deliver(frame)
		} else if m.out.Send(p.ID, wire.ChannelKeyFrames, frame) {
			m.out.Count("key_frames_sent")
		}
		return
	}
	m.out.Count("key_frames_astray")
}

// Received takes a key frame from another router.
func (m *Machine) Received(from addr.NodeID, frame []byte) {
	if p := m.view.Peer(from); p != nil && len(frame) >= fieldsAt {
		sender, theirs := find(p.AccessPoints, addr.MAC(frame[6:]))
		if receiver, ours := find(m.own, addr.MAC(frame)); theirs && ours && receiver.SSID == sender.SSID {
			m.out.Count("key_frames_received")
			m.out.Deliver(frame)
			return
		}
	}
	m.out.Count("key_frames_astray")
}

// keyHolder returns the BSSID that a frame's R0KH-ID spells in hex, or zero.
func keyHolder(frame []byte) addr.MAC {
	number := func(b []byte) int { return int(binary.LittleEndian.Uint16(b)) }
	fields := frame[fieldsAt:min(len(frame), fieldsAt+number(frame[fieldsAt-2:]))]
	for len(fields) >= fieldHeader {
		end := min(len(fields), fieldHeader+number(fields[2:]))
		if number(fields) == holderField {
			spelled, _ := hex.DecodeString(string(fields[fieldHeader:end]))
			holder, _ := addr.MACFrom(spelled)
			return holder
		}
		fields = fields[end:]
	}
	return addr.MAC{}
}

func find(points []wire.AccessPoint, bssid addr.MAC) (wire.AccessPoint, bool) {
	if i := slices.IndexFunc(points, func(p wire.AccessPoint) bool { return p.BSSID == bssid }); i >= 0 {
		return points[i], true
	}
	return wire.AccessPoint{}, false
}
