package owner

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
)

// A client that only receives sends nothing from which another gateway could learn
// of its connection. So the owner names such connections to its heirs, which
// draw a segment from the client if the owner dies, and reset it.

const (
	// DownloadRenewal is how often a connection that goes on receiving is named.
	DownloadRenewal = 10 * time.Second
	// downloadMemory outlasts some lost messages, and a pause in the download.
	downloadMemory = time.Minute
	maxDownloads   = 1 << 16 // of one gateway
)

// Bequeath returns the messages that name one client's connections to an heir.
func Bequeath(client netip.Addr, connections []Claim, heir addr.NodeID) (messages []Envelope) {
	for _, part := range pack(connections) {
		messages = append(messages, Envelope{heir, Message{Downloads: &Downloads{client, part}}})
	}
	return messages
}

func (m *Machine) noteDownloads(p *member, d Downloads) {
	for _, claim := range unpack(d.Client, d.Claims) {
		if p != nil && claim.Protocol == TCP && (len(p.downloads) < maxDownloads || !p.downloads[claim.Flow].IsZero()) {
			put(&p.downloads, claim.Flow, m.now)
		}
	}
}

// probeDownloads leaves the flows that were forwarded from here to orphan.
func (m *Machine) probeDownloads(gone *member) {
	for f := range gone.downloads {
		if c := m.clients[ClientOf(f.Client)]; c == nil || c.forwards[f] == 0 {
			m.out.ACKProbe = append(m.out.ACKProbe, f)
		}
	}
}
