package discovery

import (
	"cmp"
	"maps"
	"net/netip"
	"strings"
	"time"

	"smesh/shared/addr"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// ttl is short, so that a client which has missed a goodbye soon forgets.
const ttl = 2 * time.Minute

// identity tells a service from all others, at whichever router it is.
type identity struct {
	client      addr.MAC
	serviceType wire.ServiceType
	instance    string
}

// entry is a service as clients are told of it.
type entry struct {
	identity
	service wire.Service
	// lease holds what decides who may reach it, and where.
	lease wire.Client
	// instanceName and hostName are unique in the directory.
	instanceName, hostName name
}

// Providers returns the clients whose leases the directory needs.
func (m *Machine) Providers() (macs []addr.MAC) {
	for _, held := range m.copies {
		for _, s := range held.services {
			macs = append(macs, s.Client)
		}
	}
	return macs
}

// list returns the services of the clients that are present. Those that were listed before come first.
func (m *Machine) list() []entry {
	found := map[identity]entry{}
	for from, held := range m.copies {
		for _, s := range held.services {
			lease, leased := m.view.Lease(s.Client)
			id := identity{s.Client, from.serviceType, s.Instance}
			if _, twice := found[id]; leased && !lease.Away && lease.Router.Reachable && !lease.Only6.IsValid() && (!twice || lease.Router.ID == from.router) {
				found[id] = entry{identity: id, service: s, lease: wire.Client{MAC: lease.MAC, Address: lease.Address, Network: lease.Network}}
			}
		}
	}
	var all []entry
	for _, old := range m.directory {
		if e, stays := found[old.identity]; stays {
			all = append(all, e)
			delete(found, old.identity)
		}
	}
	all = append(all, sorted.From(maps.Values(found), func(a, b entry) int {
		return cmp.Or(a.client.Compare(b.client), cmp.Compare(a.serviceType, b.serviceType), cmp.Compare(a.instance, b.instance))
	})...)
	return named(all)
}

// named settles what clients behind different routers cannot among themselves: a later one's name gets its address appended.
func named(all []entry) []entry {
	holders := map[name]addr.MAC{}
	unique := func(e entry, label string, rest name) name {
		n := nameOf(label) + rest
		if holder, taken := holders[n.folded()]; taken && holder != e.client {
			n = nameOf(withAddress(label, e.lease.Address)) + rest
		}
		holders[n.folded()] = e.client
		return n
	}
	for i, e := range all {
		all[i].instanceName = unique(e, e.instance, local(string(e.serviceType)))
		all[i].hostName = unique(e, e.service.Host, nameOf("local"))
	}
	return all
}

func withAddress(label string, a netip.Addr) string {
	suffix := "-" + strings.ReplaceAll(a.String(), ".", "-")
	return strings.ToValidUTF8(label[:min(len(label), maxLabel-len(suffix))], "") + suffix
}

// details returns all that a client needs to use the service.
func (e entry) details() []record {
	return []record{
		{question: question{e.instanceName, kindSRV}, ttl: ttl, target: e.hostName, port: e.service.Port},
		{question: question{e.hostName, kindA}, ttl: ttl, data: string(e.lease.Address.AsSlice())},
		{question: question{e.instanceName, kindTXT}, ttl: ttl, data: cmp.Or(e.service.Text, "\x00")},
	}
}

// answer returns the entry's record for a folded question, if it has one.
func (e entry) answer(q question) (record, bool) {
	_, typeName := e.instanceName.cut()
	switch {
	case q.kind != kindPTR:
		for _, rr := range e.details() {
			if rr.name.folded() == q.name && (rr.kind == q.kind || q.kind == kindAny) {
				return rr, true
			}
		}
	case q.name == allTypes:
		return record{question: q, ttl: ttl, target: typeName}, true
	case browsed(q.name) == typeName:
		return record{question: q, ttl: ttl, target: e.instanceName}, true
	}
	return record{}, false
}

var allTypes = local("_services._dns-sd._udp")

// browsed returns the type that a name asks for. A subtype stands for all of its type, because
// a device names its subtypes only when it starts, or when it is asked for just that one.
func browsed(n name) name {
	_, rest := n.cut()
	if sub, parent := rest.cut(); sub == "_sub" {
		return parent
	}
	return n
}
