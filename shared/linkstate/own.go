package linkstate

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

const (
	// addressTries bounds the search for an address outside every uplink's subnet.
	addressTries = 64
	// Two nodes that share one identity outbid each other for ever, and each bid is a
	// flood. So after honestBids, which a restart may need, the pause doubles.
	outbidPause    = time.Second
	maxOutbidPause = time.Minute
	honestBids     = 3
)

// ownRecords is the bookkeeping for what this node publishes.
type ownRecords struct {
	waiting  map[wire.Slot][]byte // published before the start
	clients  map[addr.MAC]wire.Slot
	free     []wire.Slot
	outbidAt time.Time
	outbids  int

	advertising advertising
}

// Publish floods a record other than a node or links record. A client record
// replaces this node's earlier one for that client, and must wait for Started.
// It reports false if there is no room for another client.
func (m *Machine) Publish(r wire.Record) bool {
	var slot wire.Slot
	switch {
	case r.Gateway != nil:
		slot = gatewaySlot
	case r.Load != nil:
		slot = loadSlot
	case r.Search != nil:
		slot = searchSlot
	case r.Policy != nil:
		slot = policySlot
	case r.Catalogues != nil:
		slot = cataloguesSlot
	case r.Inlets != nil:
		slot = inletsSlot
	case r.AccessPoints != nil:
		slot = accessPointsSlot
	default:
		if slot = m.clientSlot(r.Client.MAC); slot == 0 {
			return false
		}
	}
	m.write(slot, wire.Encode(r))
	return true
}

// Withdraw removes this node's claim on a client.
func (m *Machine) Withdraw(mac addr.MAC) {
	if slot, ok := m.own.clients[mac]; ok {
		delete(m.own.clients, mac)
		m.own.free = append(m.own.free, slot)
		m.write(slot, nil)
	}
}

// WithdrawAll removes all of this node's claims from the flood.
func (m *Machine) WithdrawAll() {
	for _, mac := range sorted.From(maps.Keys(m.own.clients), addr.MAC.Compare) {
		m.Withdraw(mac)
	}
}

// SetMTU publishes the smallest MTU of this node's links.
func (m *Machine) SetMTU(mtu uint16) {
	if m.cfg.Self.MTU = mtu; m.started {
		m.writeNode()
	}
}

// SetMACs publishes those of this node's interfaces.
func (m *Machine) SetMACs(macs []addr.MAC) {
	if m.cfg.Self.MACs = macs; m.started {
		m.writeNode()
	}
}

// Version returns how far this node's records have come.
func (m *Machine) Version() wire.Version { return m.view.self.history.version }

// Own returns this node's records since a version, one message's worth a delta.
func (m *Machine) Own(since wire.Version) []wire.Delta {
	var deltas []wire.Delta
	for since < m.Version() {
		d, _ := m.view.self.delta(since, floodRoom)
		deltas, since = append(deltas, d), d.To
	}
	return deltas
}

// SharesIdentity reports that records under our ID keep turning up that are newer than ours.
func (m *Machine) SharesIdentity(now time.Time) bool {
	return m.own.outbids > honestBids+2 && now.Sub(m.own.outbidAt) < 2*maxOutbidPause
}

func (m *Machine) clientSlot(mac addr.MAC) wire.Slot {
	slot, ok := m.own.clients[mac]
	switch free := len(m.own.free); {
	case ok:
	case free > 0:
		slot, m.own.free = m.own.free[free-1], m.own.free[:free-1]
	case len(m.own.clients) < MaxClaims:
		slot = firstClientSlot + wire.Slot(len(m.own.clients))
	default:
		return 0
	}
	m.own.clients[mac] = slot
	return slot
}

func (m *Machine) write(slot wire.Slot, raw []byte) {
	if !m.started {
		m.own.waiting[slot] = raw
		return
	}
	self := m.view.self
	if old := self.history.at(slot); old == nil && raw == nil || old != nil && bytes.Equal(old.raw, raw) {
		return
	}
	from := self.history.version
	if epoch(from+1) != epoch(from) {
		m.newEpoch(from, m.current())
	}
	m.store(self, slot, self.history.version+1, raw)
	m.spread(self, from)
}

func (m *Machine) writeNode() { m.write(nodeSlot, wire.Encode(wire.Record{Node: &m.cfg.Self})) }

func (m *Machine) current() map[wire.Slot][]byte {
	records := map[wire.Slot][]byte{}
	for _, e := range m.view.self.history.entries {
		records[e.slot] = e.raw
	}
	return records
}

// A run's first epoch has random low bits, which keep apart two runs that knew nothing of
// each other, with no clock and no write to flash. Later ones take small steps, so
// that no contest uses the epochs up.
const (
	runBits   = 16
	epochStep = 256
)

// newEpoch writes all records afresh, above a version.
func (m *Machine) newEpoch(above wire.Version, records map[wire.Slot][]byte) {
	self := m.view.self
	from := self.history.version
	version := (epoch(above) + 1 + wire.Version(m.cfg.Random.Uint32N(epochStep))) << epochShift
	for _, slot := range slices.Backward(slices.Sorted(maps.Keys(records))) {
		version++
		m.store(self, slot, version, records[slot])
	}
	m.spread(self, from)
}

// heardOfSelf outbids records that an earlier run left in the mesh.
func (m *Machine) heardOfSelf(now time.Time, v wire.Version) {
	h := &m.view.self.history
	if h.heard = max(h.heard, v); h.heard > h.version && !now.Before(m.own.outbidAt) {
		if now.Sub(m.own.outbidAt) > 2*maxOutbidPause {
			m.own.outbids = 0
		}
		m.own.outbids++
		m.own.outbidAt = now.Add(min(outbidPause<<min(max(m.own.outbids-honestBids, 0), 8), maxOutbidPause))
		m.newEpoch(h.heard, m.current())
	}
}

// keepAddressUnique settles a collision: the node with the higher ID moves.
func (m *Machine) keepAddressUnique() {
	if m.addressTaken(m.cfg.Self.Address, m.cfg.ID) || m.inUplink(m.cfg.Self.Address) {
		m.chooseAddress()
		m.writeNode()
	}
}

func (m *Machine) chooseAddress() {
	var fallback netip.Addr
	for try := 0; try < addressTries || !fallback.IsValid(); try++ {
		a := m.cfg.Plan.Node(m.cfg.ID, try)
		if m.addressTaken(a, ^addr.NodeID(0)) {
			continue
		}
		if !m.inUplink(a) {
			m.cfg.Self.Address = a
			return
		}
		if !fallback.IsValid() {
			fallback = a
		}
	}
	m.cfg.Self.Address = fallback
}

// addressTaken reports whether another reachable node, with an ID below the given one, has a.
func (m *Machine) addressTaken(a netip.Addr, below addr.NodeID) bool {
	return slices.ContainsFunc(m.view.sorted, func(p *Peer) bool {
		return p.Reachable && p.ID != m.cfg.ID && p.ID < below && p.Address == a
	})
}

func (m *Machine) inUplink(a netip.Addr) bool {
	return m.view.InUplink(netip.PrefixFrom(a, 32)) || m.view.InUplink(netip.PrefixFrom(m.cfg.Plan.Alias(a), 32))
}

// InUplink reports whether a prefix overlaps what lies on or beyond any known gateway's uplink.
func (v *View) InUplink(prefix netip.Prefix) bool {
	return slices.ContainsFunc(v.sorted, func(p *Peer) bool {
		return p.Gateway != nil && (p.Gateway.Uplink.Overlaps(prefix) || slices.ContainsFunc(p.Gateway.Reserved, prefix.Overlaps))
	})
}
