package dns

import (
	"cmp"
	"net/netip"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// nodesLabel is the part of the domain in which nodes stand.
const nodesLabel = "node"

// trusted are names that other devices look up to find their proxy, tunnel or mail server.
// Only a fixed lease can have one.
var trusted = []addr.HostName{"wpad", "isatap", "autodiscover", "autoconfig", "localhost"}

// names says which client or node has which name. It is for the loop.
type names struct {
	view    *linkstate.View
	reaches func(from, to string) bool
	fixed   map[addr.HostName]addr.MAC
	// asked holds the name that each client has asked for, and askers the reverse.
	asked  map[addr.MAC]addr.HostName
	askers map[addr.HostName][]addr.MAC
}

func newNames(view *linkstate.View, fixed []config.FixedLease, reaches func(from, to string) bool) *names {
	n := &names{view: view, reaches: reaches, fixed: map[addr.HostName]addr.MAC{}, asked: map[addr.MAC]addr.HostName{}, askers: map[addr.HostName][]addr.MAC{}}
	for _, lease := range slices.Backward(fixed) {
		n.fixed[addr.HostNameOf(lease.Name)] = lease.MAC
	}
	return n
}

// follow takes a client whose claims have changed.
func (n *names) follow(mac addr.MAC) {
	var label addr.HostName
	if lease, ok := n.view.Lease(mac); ok {
		label = addr.HostNameOf(lease.Name)
	}
	old := n.asked[mac]
	if label == old {
		return
	}
	delete(n.asked, mac)
	if n.askers[old] = slices.DeleteFunc(n.askers[old], func(other addr.MAC) bool { return other == mac }); len(n.askers[old]) == 0 {
		delete(n.askers, old)
	}
	if label != "" {
		n.asked[mac], n.askers[label] = label, append(n.askers[label], mac)
	}
}

// client returns the lease that has a name: a fixed one, or else the first that asked.
func (n *names) client(label addr.HostName) (holder linkstate.Claim, held bool) {
	if label == "" || label == nodesLabel {
		return holder, false
	}
	if mac, reserved := n.fixed[label]; reserved {
		return n.view.Lease(mac)
	}
	if slices.Contains(trusted, label) {
		return holder, false
	}
	for _, mac := range n.askers[label] {
		if lease, ok := n.view.Lease(mac); ok && (!held || bySeniority(lease, holder) < 0) {
			holder, held = lease, true
		}
	}
	return holder, held
}

// bySeniority puts a claim of an older router, which always says that it was first, behind one that truly was.
func bySeniority(a, b linkstate.Claim) int {
	counts := func(c linkstate.Claim) bool { return c.Router.Features.Has(wire.FeatureNames) }
	return cmp.Or(cmp.Compare(a.NameTurn, b.NameTurn), linkstate.TrueFirst(counts(a), counts(b)), a.MAC.Compare(b.MAC))
}

// nameOf returns the name that a lease has won, if any.
func (n *names) nameOf(lease linkstate.Claim) (addr.HostName, bool) {
	label := addr.HostNameOf(lease.Name)
	holder, held := n.client(label)
	return label, held && holder.MAC == lease.MAC
}

// sees reports whether the holder of an address may know of a client. Nodes may know of all.
func (n *names) sees(asker netip.Addr, lease linkstate.Claim) bool {
	if from, isClient := n.view.Holder(asker); isClient {
		return from.MAC == lease.MAC || !from.Router.Isolates && n.reaches(from.Network, lease.Network)
	}
	_, isNode := n.node(func(p *linkstate.Peer) bool { return p.Address == asker })
	return isNode
}

func (n *names) node(is func(*linkstate.Peer) bool) (*linkstate.Peer, bool) {
	for p := range n.view.Reachable() {
		if is(p) {
			return p, true
		}
	}
	return nil, false
}
