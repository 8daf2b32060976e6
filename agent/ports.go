package agent

import (
	"errors"
	"net/netip"
	"slices"

	"smesh/agent/handoff"
	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// ports sends each frame on the network of the client that it is for or about.
type ports struct {
	view *linkstate.View
	all  []*port
}

func (ps ports) follow() (err error) {
	for _, p := range ps.all {
		err = errors.Join(err, p.followInterface())
	}
	return err
}

// withDevice finds the port that the kernel has seen a packet on, or nil.
func (ps ports) withDevice(index int) *port {
	for _, p := range ps.all {
		if device, _ := p.kernel.Link(p.Device); index == device.Index || index == p.index {
			return p
		}
	}
	return nil
}

func (ps ports) on(network string) []*port {
	at := slices.IndexFunc(ps.all, func(p *port) bool { return p.Network == network })
	return ps.all[max(at, 0) : at+1]
}

// toward returns all ports for the broadcast address, and for a station with no lease.
func (ps ports) toward(station addr.MAC) []*port {
	if leases := ps.view.Station(station); len(leases) > 0 {
		return ps.on(leases[0].Network)
	}
	return ps.all
}

func (ps ports) Announce(to addr.MAC, gateway netip.Addr) {
	where := ps.toward(to)
	if to == addr.Broadcast && gateway.Is4() {
		if near := ps.view.LeasesNear(gateway); len(near) > 0 {
			where = ps.on(near[0].Network)
		}
	}
	for _, p := range where {
		p.announce(to, gateway)
	}
}

func (ps ports) Probe(probe handoff.Probe) {
	for _, p := range ps.toward(probe.To) {
		p.probe(probe)
	}
}

func (ps ports) Advertise(a handoff.Advert) {
	for _, p := range ps.toward(a.To) {
		p.advertise(a)
	}
}

func (ps ports) Emit(client *wire.Client, to netip.AddrPort, payload []byte) {
	for _, p := range ps.on(client.Network) {
		p.emit(client, to, payload)
	}
}
