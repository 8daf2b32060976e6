// Package caps holds each client to its network's rates, at its own router. A cap is a
// queue, which the fast path cannot skip. It binds the station, whatever its addresses.
package caps

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel/queue"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// Node is what caps need of their node.
type Node interface {
	View() *linkstate.View
	OnChange(func(time.Time, linkstate.Change))
	Warn(name, text, remedy string)
	Clear(name string)
}

// port is a capped network on this router.
type port struct {
	config.Network
	at dataplane.Port
	// ifb queues what arrives. That is taken from the interface, where no fast path has seen it yet.
	ifb string

	slots queue.Slots
	// stations has that of each client here.
	stations map[addr.MAC]addr.MAC
	wanted   bool
}

// Start caps the networks that the node serves, and names the routers that cannot.
func Start(n Node, queues *queue.Keeper, s config.Settings) {
	if s.HasCaps() {
		n.OnChange(func(_ time.Time, change linkstate.Change) {
			if change.Topology || len(change.Nodes) > 0 {
				warnOfOld(n)
			}
		})
	}
	for i, at := range dataplane.Ports(s.Access) {
		network, _ := s.Network(cmp.Or(at.Network, config.DefaultNetwork))
		if !network.Capped() {
			continue
		}
		p := &port{Network: network, at: at, ifb: queue.Prefix + strconv.Itoa(i), stations: map[addr.MAC]addr.MAC{}}
		name := "caps-" + p.Name
		report := func(err error) {
			if err == nil {
				n.Clear(name)
			} else {
				n.Warn(name, fmt.Sprintf("the clients of network %s are not held to their caps: %v", p.Name, err), queue.Remedy(err))
			}
		}
		n.OnChange(func(_ time.Time, change linkstate.Change) {
			for _, mac := range change.Clients {
				p.follow(n.View(), mac)
			}
			if !p.wanted {
				p.wanted = true
				queues.Want(name, queue.Set{Queues: p.queues(), Report: report})
			}
		})
	}
}

func warnOfOld(n Node) {
	var old []string
	for _, p := range n.View().Lacking(wire.FeatureCaps) {
		if p.Mode != wire.NoAccess {
			old = append(old, p.Name)
		}
	}
	if len(old) == 0 {
		n.Clear("caps")
	} else {
		n.Warn("caps", "these routers are too old to cap their clients: "+strings.Join(old, ", "), "upgrade them")
	}
}

func (p *port) follow(view *linkstate.View, mac addr.MAC) {
	var station addr.MAC
	for _, claim := range view.Claims(mac) {
		if claim.Router == view.Self() && !claim.Away && claim.Network == p.at.Network {
			station = claim.Station()
		}
	}
	old, had := p.stations[mac]
	if station == old {
		return
	}
	if p.wanted = false; had {
		p.slots.Release(old)
		delete(p.stations, mac)
	}
	if station != (addr.MAC{}) {
		p.slots.Take(station)
		p.stations[mac] = station
	}
}

func (p *port) queues() (all []queue.Queue) {
	if p.DownMbit > 0 {
		all = append(all, p.queue(p.at.Device, p.DownMbit, queue.ToStation))
	}
	if p.UpMbit > 0 {
		up := p.queue(p.ifb, p.UpMbit, queue.FromStation)
		for _, etherType := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
			up.Taps = append(up.Taps, queue.Tap{Device: p.at.Interface, Side: queue.Arriving, Match: queue.Match{EtherType: etherType}})
		}
		all = append(all, up)
	}
	return all
}

// queue has a class for each station. Those that have only just come share the default
// one, and so are never without a cap. ARP does not wait, since handoffs rest on it.
func (p *port) queue(device string, mbit float64, of func(addr.MAC) queue.Match) queue.Queue {
	const quantum = 1514 // of no effect, as nothing is borrowed
	rate := queue.Mbit(mbit)
	class := queue.Class{ID: queue.Default, Rate: rate, Ceiling: rate, Quantum: quantum, Backlog: rate.Backlog()}
	q := queue.Queue{
		Device: device, Classes: []queue.Class{class},
		Filters: []queue.Filter{{Order: 1, Match: queue.Match{EtherType: unix.ETH_P_ARP}, Class: queue.Direct}},
	}
	for _, station := range p.slots.Stations() {
		class.ID++
		if q.Classes = append(q.Classes, class); station != (addr.MAC{}) {
			q.Filters = append(q.Filters, queue.Filter{Order: uint16(class.ID), Match: of(station), Class: class.ID})
		}
	}
	return q
}
