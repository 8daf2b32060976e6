package linkstate

import (
	"maps"
	"time"

	"smesh/shared/wire"
)

// How long a starting node listens at most before it speaks for itself. A cold one
// has no routes to keep, and outbids what it learns later. A warm one also waits
// for the round trips in which its slowest link comes back.
const (
	coldRelearn      = 150 * time.Millisecond
	warmRelearn      = 2 * time.Second
	relinkRoundTrips = 8
)

// relearnt reports whether the view is whole: the earlier run's neighbours are
// back, and we hold all that they hold.
func (m *Machine) relearnt(now time.Time) bool {
	self := m.view.self
	limit := coldRelearn
	if m.cfg.Warm {
		limit = warmRelearn
		for _, l := range self.Links {
			limit = max(limit, warmRelearn+relinkRoundTrips*roundTrip(l))
		}
	}
	if m.due(now, m.born.Add(limit)) {
		return true
	}
	if self.history.version == 0 && (m.cfg.Warm || len(m.adjacent) == 0) {
		return false
	}
	for _, l := range self.Links {
		if m.adjacency(l.To) == nil {
			return false
		}
	}
	for _, p := range m.view.sorted {
		if p.history.version < p.history.heard {
			return false
		}
		for _, l := range p.Links {
			if (p == self || p.Reachable) && m.view.peers[l.To] == nil {
				return false
			}
		}
	}
	for _, a := range m.adjacent {
		if p := m.view.peers[a.link.Node]; p == nil || p.history.version == 0 {
			return false
		}
	}
	return true
}

// start publishes this run's records. It keeps the earlier run's address and
// clients, each in its slot, so that the rest of the mesh sees no change.
func (m *Machine) start() {
	self := m.view.self
	if m.cfg.Self.Address = self.Address; !self.Address.IsValid() {
		m.chooseAddress()
	}
	records := map[wire.Slot][]byte{nodeSlot: wire.Encode(wire.Record{Node: &m.cfg.Self})}
	maps.Copy(records, m.own.waiting)
	maps.DeleteFunc(records, func(_ wire.Slot, raw []byte) bool { return raw == nil })
	for i, e := range self.history.clients {
		slot := firstClientSlot + wire.Slot(i)
		if e != nil && e.client != nil && m.cfg.Self.Mode != wire.NoAccess && m.cfg.Plan.IsClient(e.client.Address) && m.own.clients[e.client.MAC] == 0 {
			records[slot], m.own.clients[e.client.MAC] = e.raw, slot
		} else {
			m.own.free = append(m.own.free, slot)
		}
	}
	m.started, m.own.waiting = true, nil
	run := epoch(max(self.history.version, self.history.heard))>>runBits + 1
	m.newEpoch((run<<runBits|wire.Version(m.cfg.Random.Uint32N(1<<runBits)))<<epochShift, records)
	m.view.stale = true
}
