package discovery

import (
	"cmp"
	"hash/crc32"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

const (
	// maxCatalogue is a router's room for one type: some 50 printers with the longest texts.
	maxCatalogue = 64 << 10
	partSize     = 1000
	maxRetry     = 10 * time.Second

	// Digests are flooded, so a client that keeps changing its offers is followed only slowly.
	publishEvery = 2 * time.Second
	publishBurst = 10
	// relearn is how long a router that has just started gives its clients to answer, before it contradicts its last run.
	relearn = 700 * time.Millisecond
)

// ownCatalogues are those whose digests this router has announced.
type ownCatalogues struct {
	encoded map[wire.Catalogue][]byte
	stale   bool
	from    time.Time
	pace    *rate.Limiter
}

func newOwnCatalogues(now time.Time) ownCatalogues {
	return ownCatalogues{from: now.Add(relearn), pace: rate.NewLimiter(rate.Every(publishEvery), publishBurst)}
}

func (m *Machine) publish(now time.Time) {
	if !m.own.stale || now.Before(m.own.from) || !m.own.pace.AllowN(now, 1) {
		return
	}
	offered := map[wire.ServiceType][]wire.Service{}
	for _, c := range m.clients {
		for _, o := range c.offers {
			if o.Host != "" {
				offered[o.serviceType] = append(offered[o.serviceType], o.Service)
			}
		}
	}
	m.own.stale, m.own.encoded = false, map[wire.Catalogue][]byte{}
	record := wire.Record{Catalogues: &wire.Catalogues{}}
	for _, t := range m.cfg.Types {
		if services := offered[t]; len(services) > 0 {
			data := m.encode(services)
			catalogue := wire.Catalogue{Type: t, Digest: crc32.ChecksumIEEE(data)}
			m.own.encoded[catalogue], record.Catalogues.All = data, append(record.Catalogues.All, catalogue)
		}
	}
	m.out.Publish(record)
}

// encode leaves out the largest services if there is no room for all.
func (m *Machine) encode(services []wire.Service) []byte {
	sorted.InPlace(services, func(a, b wire.Service) int {
		return cmp.Or(cmp.Compare(len(a.Text), len(b.Text)), a.Client.Compare(b.Client), cmp.Compare(a.Instance, b.Instance))
	})
	for ; ; services = services[:len(services)*9/10] {
		if data := wire.Encode(services); len(data) <= maxCatalogue {
			return data
		}
		m.out.Count("discovery_refused")
	}
}

// serve says nothing about a catalogue that has been replaced, since the flood is about to.
func (m *Machine) serve(to addr.NodeID, f wire.Fetch) {
	if data := m.own.encoded[f.Catalogue]; int64(f.Offset) < int64(len(data)) {
		rest := data[f.Offset:]
		m.tell(to, wire.Discovery{Part: &wire.Part{Fetch: f, Data: rest[:min(len(rest), partSize)], More: len(rest) > partSize}})
	}
}

// source names one router's catalogue of one type.
type source struct {
	router      addr.NodeID
	serviceType wire.ServiceType
}

// catalogueCopy keeps its services until those of a newer digest are whole.
type catalogueCopy struct {
	services []wire.Service
	wanted   wire.Catalogue
	whole    bool
	arrived  []byte
	askAt    time.Time
	pause    time.Duration
}

// chooseCopies keeps a copy of every catalogue of a type that some client here has asked about.
func (m *Machine) chooseCopies() {
	asked := map[wire.ServiceType]bool{}
	for _, c := range m.clients {
		for q := range c.questions {
			for _, t := range m.typesOf(q) {
				asked[t] = true
			}
		}
	}
	old := m.copies
	m.copies, m.browsed = map[source]*catalogueCopy{}, len(asked) > 0
	// A router that is out of reach still tells of a client that has since moved on.
	for p := range m.view.Known() {
		for _, catalogue := range p.Catalogues {
			if !asked[catalogue.Type] {
				continue
			}
			from := source{p.ID, catalogue.Type}
			held := cmp.Or(old[from], &catalogueCopy{})
			if held.wanted != catalogue {
				*held = catalogueCopy{services: held.services, wanted: catalogue}
			}
			if m.copies[from] = held; p == m.view.Self() && !held.whole {
				held.services, _ = wire.Decode[[]wire.Service](m.own.encoded[catalogue])
				held.whole = true
			}
		}
	}
}

// fetch reports whether any copy is still to come.
func (m *Machine) fetch(now time.Time) (fetching bool) {
	for from, held := range m.copies {
		if !held.whole && !now.Before(held.askAt) {
			m.fetchPart(now, from, held)
		}
		fetching = fetching || !held.whole
	}
	return fetching
}

func (m *Machine) fetchPart(now time.Time, from source, held *catalogueCopy) {
	if p := m.view.Peer(from.router); p != nil && p.Reachable {
		held.pause = min(max(2*held.pause, p.Wait(), soon), maxRetry)
		held.askAt = now.Add(held.pause)
		m.tell(p.ID, wire.Discovery{Fetch: &wire.Fetch{Catalogue: held.wanted, Offset: uint32(len(held.arrived))}})
	}
}

func (m *Machine) takePart(now time.Time, router addr.NodeID, part wire.Part) {
	from := source{router, part.Fetch.Catalogue.Type}
	held := m.copies[from]
	if held == nil || held.whole || part.Fetch != (wire.Fetch{Catalogue: held.wanted, Offset: uint32(len(held.arrived))}) {
		return
	}
	held.arrived, held.pause = append(held.arrived, part.Data...), 0
	if part.More && len(part.Data) > 0 && len(held.arrived) < maxCatalogue {
		m.fetchPart(now, from, held)
		return
	}
	services, _ := wire.Decode[[]wire.Service](held.arrived)
	held.services = slices.DeleteFunc(services, func(s wire.Service) bool {
		return !isLabel(s.Instance) || !isLabel(s.Host) || len(s.Text) > maxText
	})
	held.whole, held.arrived, m.stale = true, nil, true
}

func isLabel(s string) bool { return s != "" && len(s) <= maxLabel }
