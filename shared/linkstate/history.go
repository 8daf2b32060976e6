package linkstate

import (
	"cmp"
	"slices"
	"time"

	"smesh/shared/wire"
)

// The use of each slot.
const (
	nodeSlot wire.Slot = iota
	gatewaySlot
	loadSlot
	searchSlot
	policySlot
	cataloguesSlot
	inletsSlot
	accessPointsSlot
	firstLinkSlot   wire.Slot = 16
	firstClientSlot wire.Slot = 32
)

const (
	// MaxNodes bounds the origins that a node remembers.
	MaxNodes = 4096
	// MaxClaims bounds the clients of one origin.
	MaxClaims = 16384

	// An unreachable origin is soon no longer passed on, and much later
	// forgotten. The gap keeps neighbours from teaching it to each other forever.
	dormantAfter = time.Minute
	forgetAfter  = time.Hour

	epochShift = 28

	// What CBOR adds at most, for filling messages.
	deltaOverhead = 36
	entryOverhead = 20
)

// history is an origin's records, in the order written. Two nodes with the
// same version of it hold the same records.
type history struct {
	version wire.Version
	// heard is the highest version that a neighbour is known to have.
	heard wire.Version
	// urgent is the last version that wrote anything but a client, claimed the last that
	// wrote one, and pressing the last that wrote anything unfit for the backlog.
	urgent, claimed, pressing wire.Version
	entries                   []*entry
	// clients holds the entries from firstClientSlot on, by slot.
	clients []*entry
}

type entry struct {
	slot    wire.Slot
	version wire.Version
	raw     []byte
	// client is kept decoded, since the view points to it.
	client *wire.Client
}

func decodeRecord(raw []byte) *wire.Record {
	if record, err := wire.Decode[wire.Record](raw); err == nil {
		return &record
	}
	return &wire.Record{}
}

// indexed returns what the view must forget with an entry.
func (e *entry) indexed() *wire.Record {
	if e.slot >= firstLinkSlot && e.slot < firstClientSlot {
		return decodeRecord(e.raw)
	}
	return &wire.Record{Client: e.client}
}

func epoch(v wire.Version) wire.Version { return v >> epochShift }

func (h *history) at(slot wire.Slot) *entry {
	if slot < firstClientSlot {
		if at := slices.IndexFunc(h.entries, func(e *entry) bool { return e.slot == slot }); at >= 0 {
			return h.entries[at]
		}
	} else if at := int(slot - firstClientSlot); at < len(h.clients) {
		return h.clients[at]
	}
	return nil
}

// after returns the place of the first entry written after v.
func (h *history) after(v wire.Version) int {
	at, _ := slices.BinarySearchFunc(h.entries, v+1, func(e *entry, v wire.Version) int { return cmp.Compare(e.version, v) })
	return at
}

// delta returns as much of what follows from as fits in room, and its size.
func (p *Peer) delta(from wire.Version, room int) (wire.Delta, int) {
	h := &p.history
	d := wire.Delta{Origin: p.ID, From: from, To: h.version}
	entries, size := h.entries[h.after(from):], deltaOverhead
	for i, e := range entries {
		if size+entryOverhead+len(e.raw) > room {
			if entries, d.To = entries[:i], from; i > 0 {
				d.To = entries[i-1].version
			}
			break
		}
		size += entryOverhead + len(e.raw)
	}
	for _, e := range entries {
		d.Entries = append(d.Entries, wire.Entry{Slot: e.slot, Age: d.To - e.version, Record: e.raw})
	}
	return d, size
}

// merge applies a delta, unless that would leave a gap. It returns the origin.
func (m *Machine) merge(now time.Time, d wire.Delta) *Peer {
	if d.Origin == 0 || d.From > d.To {
		return nil
	}
	if m.view.peers[d.Origin] == nil && len(m.view.peers) >= MaxNodes {
		m.refused++
		return nil
	}
	p := m.view.origin(now, d.Origin)
	h := &p.history
	if p == m.view.self && m.started {
		m.heardOfSelf(now, d.To)
		return p
	}
	h.heard = max(h.heard, d.To)
	if d.From > h.version || d.To <= h.version {
		return p
	}
	from := h.version
	for _, e := range d.Entries {
		if v := d.To - e.Age; e.Age <= d.To && v > h.version && e.Slot < firstClientSlot+MaxClaims && len(e.Record) <= wire.MaxRecord {
			m.store(p, e.Slot, v, e.Record)
		}
	}
	h.version = d.To
	m.spread(p, from)
	return p
}

// store writes one slot at a version above all that the origin has.
func (m *Machine) store(p *Peer, slot wire.Slot, version wire.Version, raw []byte) {
	h := &p.history
	e, record := &entry{slot: slot, version: version, raw: raw}, decodeRecord(raw)
	old := h.at(slot)
	if old == nil {
		old = &entry{}
	} else {
		at := h.after(old.version - 1)
		h.entries = slices.Delete(h.entries, at, at+1)
	}
	h.version, h.entries = version, append(h.entries, e)
	if slot < firstClientSlot {
		h.urgent = version
	} else {
		at := int(slot - firstClientSlot)
		h.clients = append(h.clients, make([]*entry, max(at+1-len(h.clients), 0))...)
		h.clients[at], e.client, h.claimed = e, record.Client, version
	}
	if m.take(p, slot, old.indexed(), record) {
		h.pressing = version
	}
	if slot == nodeSlot {
		// A new run writes its node record last, which voids whatever an
		// earlier run wrote and this one did not write again.
		m.erase(p, h.after(max(epoch(version)<<epochShift, 1)-1))
	}
}

// erase removes an origin's n oldest entries.
func (m *Machine) erase(p *Peer, n int) {
	h := &p.history
	for _, e := range h.entries[:n] {
		if e.slot >= firstClientSlot {
			h.clients[e.slot-firstClientSlot] = nil
		}
		m.index(p, e.slot, e.indexed(), &wire.Record{})
	}
	h.entries = slices.Delete(h.entries, 0, n)
}

func (m *Machine) dormant(now time.Time, p *Peer) bool {
	return !p.Reachable && now.Sub(p.Since) > dormantAfter
}

func (m *Machine) forgetOrigins(now time.Time) {
	m.view.sorted = slices.DeleteFunc(m.view.sorted, func(p *Peer) bool {
		if p.Reachable || p == m.view.self || now.Sub(p.Since) < forgetAfter {
			return false
		}
		p.Links = nil
		for _, e := range p.history.entries {
			e.raw = nil // its links are old news, and no reason to suspect anyone
		}
		m.erase(p, len(p.history.entries))
		delete(m.view.peers, p.ID)
		for _, a := range m.adjacent {
			delete(a.has, p.ID)
			delete(a.owed, p.ID)
		}
		return true
	})
}
