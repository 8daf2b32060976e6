package discovery

import (
	"net/netip"
	"time"

	"smesh/shared/wire"
)

const (
	maxOffers = 16
	// maxText is the most that RFC 6763 (6.2) recommends, and still fits one frame.
	maxText = 1300
	// maxRecordTTL bounds how long a service that has fallen silent is believed.
	maxRecordTTL = 10 * time.Minute

	// A client that arrives is asked what it offers, and then ever more seldom. One that
	// starts to offer something says so unasked.
	firstPause  = 1100 * time.Millisecond
	maxAskPause = time.Hour
	// lastAsks is the time before an offer expires in which it is asked for, once in firstPause and then ever more seldom.
	lastAsks = 20 * time.Second
)

// offer is a service of one of our clients. Its Host is empty until its SRV record has come.
type offer struct {
	wire.Service
	serviceType wire.ServiceType
	hasText     bool
	expires     time.Time
	// doubted says that it has been asked for since it was last heard of.
	doubted bool
}

// learn takes a client's announcement or answer. What it says of addresses is ignored: a service is at its client's lease.
func (m *Machine) learn(now time.Time, c *client, heard message) {
	for _, rr := range heard.records {
		instance := rr.name
		if rr.kind == kindPTR {
			instance = rr.target
		}
		label, rest := instance.cut()
		serviceType, listed := m.types[rest.folded()]
		key := instance.folded()
		o := c.offers[key]
		switch {
		case !listed || rr.kind == kindPTR && rr.name.folded() != rest.folded():
			continue
		case rr.ttl == 0:
			// The old TXT record of a service that has changed it is withdrawn too.
			if o != nil && (rr.kind == kindPTR || rr.kind == kindSRV && rr.port == o.Port) {
				delete(c.offers, key)
				m.own.stale = true
			}
			continue
		case o == nil && len(c.offers) >= maxOffers || len(rr.data) > maxText:
			m.out.Count("discovery_refused")
			continue
		case o == nil:
			o = &offer{Service: wire.Service{Client: c.lease.MAC, Instance: label}, serviceType: serviceType, expires: now.Add(lastAsks)}
			if c.offers == nil {
				c.offers = map[name]*offer{}
			}
			c.offers[key] = o
		}
		before := o.Service
		switch rr.kind {
		case kindSRV:
			o.Host, _ = rr.target.cut()
			o.Port, o.expires, o.doubted = rr.port, now.Add(min(max(rr.ttl, 2*lastAsks), maxRecordTTL)), false
		case kindTXT:
			o.Text, o.hasText = rr.data, true
		}
		m.own.stale = m.own.stale || o.Service != before
	}
}

func (m *Machine) expireOffers(now time.Time, c *client) {
	for key, o := range c.offers {
		switch left := o.expires.Sub(now); {
		case left < 0:
			delete(c.offers, key)
			m.own.stale = true
		case (left <= lastAsks || !o.hasText) && !o.doubted:
			o.doubted, c.askAt, c.askPause = true, now, 0
			o.hasText = true // one question is all that a service with none gets
		}
	}
}

// ask sends the client a query for every listed type, and for the records of what it is known to offer.
func (m *Machine) ask(now time.Time, c *client) {
	if now.Before(c.askAt) {
		m.attendBy(c.askAt)
		return
	}
	c.askPause = min(max(3*c.askPause, firstPause), maxAskPause)
	c.askAt = now.Add(c.askPause)
	var browse message
	for _, t := range m.cfg.Types {
		browse.questions = append(browse.questions, question{local(string(t)), kindPTR})
	}
	m.out.Emit(c.lease, everyone, browse.pack())
	for key, o := range c.offers {
		if o.doubted {
			m.out.Emit(c.lease, everyone, message{questions: []question{{key, kindSRV}, {key, kindTXT}}}.pack())
		}
	}
}

var everyone = netip.AddrPortFrom(Group, Port)
