// Package shares holds the queue of a gateway's line, and shares the line by client.
// Each direction has one queue, for what the gateway translates and what it carries
// over wired links. A client is a station, with all its addresses.
package shares

import (
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/nft"
	"smesh/shared/kernel/queue"
	"smesh/shared/linkstate"
	"smesh/shared/node/control"
)

const (
	warning  = "shares"
	unshared = "the line is not shared among clients: "

	// slotStep is how many classes are made at a time, ahead of their clients.
	slotStep = 8

	// afterNAT is also after every rule that reads a mark.
	afterNAT nftables.ChainPriority = 200
)

// Node is what the service needs of its node.
type Node interface {
	View() *linkstate.View
	OnChange(func(time.Time, linkstate.Change))
	OnStatus(func(*control.Status))
	OnClose(func())
	Do(func(time.Time)) bool
	Go(func())
	Sleep(time.Duration) bool
	Count(counter string)
	Warn(name, text, remedy string)
	Clear(name string)
}

// service belongs to the node's loop.
type service struct {
	node    Node
	plan    addr.Plan
	queues  *queue.Keeper
	sorter  sorter
	line    line
	slots   queue.Slots
	clients map[addr.MAC]client
	// users counts the leases with each address, of which there are two during a collision.
	users map[netip.Addr]int
}

type client struct {
	station   addr.MAC
	addresses [2]netip.Addr
}

// Start does nothing unless the line's rates are set. A gateway that cannot share its line still carries traffic.
func Start(n Node, k *kernel.Kernel, queues *queue.Keeper, plan addr.Plan, settings config.Settings) {
	if !settings.Uplink.Shared() {
		return
	}
	l := line{uplink: settings.Uplink, clientDevices: dataplane.ClientDevices(settings.Access)}
	l.cake = queue.Try(queue.Queue{Device: queue.Prefix + "trial", Cake: &queue.Cake{}}) == nil
	shown, light := control.Shares{Queue: "htb", DownMbit: l.uplink.DownMbit, UpMbit: l.uplink.UpMbit}, int32(1)
	if l.cake {
		shown.Queue, light = "cake", 0
	}
	sorter, err := newSorter(light)
	if err != nil {
		n.Warn(warning, unshared+err.Error(), "give the daemon CAP_BPF, on a kernel with CONFIG_BPF_SYSCALL")
		return
	}
	n.OnClose(sorter.close)
	l.program = sorter.program.FD()
	k.SetTable(marking(l))
	s := &service{node: n, plan: plan, queues: queues, sorter: sorter, line: l, clients: map[addr.MAC]client{}, users: map[netip.Addr]int{}}
	n.OnChange(s.follow)
	n.OnStatus(func(status *control.Status) { status.Shares = &shown })
	n.Go(func() { s.watch(settings.Uplink) })
}

// marking shows the sorter whose packet has been translated. Its connection has the client's label.
func marking(l line) nft.Table {
	chain := nft.Chain{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: afterNAT}
	for _, device := range l.clientDevices {
		chain.Rules = append(chain.Rules, nft.Of(nft.Out.Named(l.uplink.Interface), nft.In.Named(device), nft.Load(nft.Ct(expr.CtKeyMARK)), nft.SetMark))
	}
	return nft.Table{TableID: nft.TableID{Family: nftables.TableFamilyINet, Name: "smesh_shares"}, Chains: []nft.Chain{chain}}
}

func (s *service) follow(_ time.Time, change linkstate.Change) {
	for _, mac := range change.Clients {
		s.followClient(mac)
	}
	if slots := min((s.slots.Len()/slotStep+1)*slotStep, maxSlots); slots != s.line.slots {
		s.line.slots = slots
		s.want()
	}
}

func (s *service) followClient(mac addr.MAC) {
	var c client
	lease, has := s.node.View().Lease(mac)
	if has {
		c.station, c.addresses[addr.IPv4] = lease.Station(), lease.Address
		if s.plan.HasSubnet(lease.Subnet) {
			c.addresses[addr.IPv6] = s.plan.Network(lease.Subnet).Addr()
		}
	}
	old, had := s.clients[mac]
	if c == old {
		return
	}
	if delete(s.clients, mac); has {
		s.clients[mac] = c
		s.admit(c)
	}
	if had {
		s.dismiss(old)
	}
}

func (s *service) admit(c client) {
	class := s.line.class(s.slots.Take(c.station))
	for _, a := range c.addresses {
		if s.users[a]++; a.IsValid() && s.sorter.set(a, class) != nil {
			s.node.Count("kernel_errors") // it shares the default class
		}
	}
}

func (s *service) dismiss(c client) {
	s.slots.Release(c.station)
	for _, a := range c.addresses {
		if s.users[a]--; s.users[a] == 0 && a.IsValid() {
			delete(s.users, a)
			s.sorter.unset(a)
		}
	}
}

func (s *service) want() {
	s.queues.Want(warning, queue.Set{Queues: s.line.queues(), Report: func(err error) {
		if err == nil {
			s.node.Clear(warning)
		} else {
			s.node.Warn(warning, unshared+err.Error(), queue.Remedy(err))
		}
	}})
}
