// Package ownership runs the machine of package owner on a real gateway: it feeds it
// held packets and messages, and has the NAT and the conntrack worker do what it wants.
package ownership

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"smesh/gateway/conntrack"
	"smesh/gateway/nat"
	"smesh/gateway/owner"
	"smesh/gateway/packet"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/node/control"
	"smesh/shared/node/loop"
	"smesh/shared/wire"
)

const (
	sweepEvery = time.Minute
	// maxEarly bounds the packets held while the node is starting.
	maxEarly = 512
)

// Node is what ownership needs of its node.
type Node interface {
	loop.Doer
	conntrack.Node
	Go(func())
	OnClose(func())
	AfterApply(func())
	NewTimer(func(time.Time)) *loop.Timer
	Every(time.Duration, func(time.Time))
	View() *linkstate.View
	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	Handle(wire.Channel, func(now time.Time, from addr.NodeID, payload []byte))
	KeepWanting(func(time.Time))
	WantHolder(time.Time, netip.Addr)
	Emit(control.Event)
	Add(counter string, amount uint64)
	Refuse(counter string, amount uint64, text, remedy string)
}

// Service is for one family, and belongs to the node's loop.
type Service struct {
	node      Node
	settings  config.Settings
	plan      addr.Plan
	space     addr.Space
	channel   wire.Channel
	owners    *owner.Machine
	timer     *loop.Timer
	nat       *nat.NAT
	layout    nat.Layout
	worker    *conntrack.Worker
	moves     moves
	probes    ackProbes
	downloads downloads
	// addresses holds the address of each client whose station the kernel knows.
	addresses map[addr.MAC]netip.Addr
	// ready is set once the machine knows the gateways. Packets that the kernel
	// held before that wait in early.
	ready bool
	early []owner.Packet
	// tunnel takes packets that are to enter the kernel as if from another node.
	tunnel *net.UDPConn
}

// Start holds packets until the first Update.
func Start(n Node, settings config.Settings, plan addr.Plan, translation *nat.NAT) (*Service, error) {
	s := &Service{node: n, settings: settings, plan: plan, space: translation.Space, nat: translation, addresses: map[addr.MAC]netip.Addr{}}
	s.moves.family = s.space.Family
	// A gateway of the first release would take IPv6 on its channel for malformed.
	s.channel = addr.Pick(s.space.Family, wire.ChannelIGMG, wire.ChannelIGMG6)
	s.owners = owner.New(time.Now(), owner.Gateway{ID: n.View().Self().ID}, settings.Uplink.StickyAddress, rand.Uint32())
	for _, f := range settings.Uplink.Forward {
		if s.space.IsClient(f.To.Addr()) {
			s.owners.Expose(owner.Protocol(f.Protocol), f.To)
		}
	}
	table, err := conntrack.Open(plan)
	if err != nil {
		return nil, err
	}
	s.worker = conntrack.NewWorker(table, s.space.Family, s, settings.Uplink)
	n.OnClose(func() { _ = table.Close() })
	n.Go(func() { s.worker.Run(n) })
	if s.tunnel, err = net.ListenUDP("udp4", nil); err != nil {
		return nil, fmt.Errorf("open the socket for held packets: %w", err)
	}
	n.OnClose(func() { _ = s.tunnel.Close() })
	stop, err := kernel.ListenLog(n.Context(), nat.LogGroup(s.space.Family), math.MaxUint16, func(l kernel.Logged) {
		n.Do(func(now time.Time) { s.logged(now, l) })
	})
	if err != nil {
		return nil, err
	}
	n.OnClose(stop)

	n.Add("igmg_sent", 0)
	n.Handle(s.channel, s.received)
	n.KeepWanting(func(now time.Time) {
		for _, client := range s.owners.Charges() {
			n.WantHolder(now, client)
		}
	})
	s.probes = ackProbes{routerOf: s.routerOf, inject: s.inject, timer: n.NewTimer(s.probes.repeat)}
	s.downloads = downloads{node: n, channel: s.channel, heirs: s.heirs, timer: n.NewTimer(s.downloads.tell)}
	s.timer = n.NewTimer(func(now time.Time) {
		s.owners.Tick(now)
		s.nat.Update(s.layout, s.owners.Members())
		s.flush()
	})
	n.Every(sweepEvery, func(now time.Time) {
		s.owners.Sweep(now, func(client netip.Addr) bool {
			router, _ := s.routerOf(client)
			return router != nil
		})
		s.flush()
	})
	return s, nil
}

// Update follows the node's addresses and the IGMG. The first takes over from the
// run before, whose rules have forwarded until now.
func (s *Service) Update(now time.Time, layout nat.Layout, gateways []owner.Contact) {
	s.layout, s.moves.nearest = layout, nil
	s.owners.SetGateways(now, gateways)
	s.nat.Update(layout, s.owners.Members())
	if !s.ready {
		s.followStations(slices.Collect(s.node.View().Clients()))
		at := map[netip.Addr]addr.NodeID{}
		for _, g := range s.owners.Members() {
			at[g.Address] = g.ID
		}
		for flow, address := range s.nat.Inherited() {
			s.owners.Adopt(now, flow, at[address])
		}
		for _, p := range s.early {
			s.owners.Packet(now, p)
		}
		s.ready, s.early = true, nil
	}
	s.flush()
}

// GiveUp ends the own flows that use none of the given public addresses.
func (s *Service) GiveUp(keep ...netip.Addr) { s.node.AfterApply(func() { s.worker.Purge(keep) }) }

// Evict makes room in the kernel's table, which is nearly full.
func (s *Service) Evict() { s.worker.Evict() }

// Step, Ended and Evicted are for the conntrack worker.
func (s *Service) Step(step func(now time.Time, m *owner.Machine)) {
	s.node.Do(func(now time.Time) {
		step(now, s.owners)
		s.flush()
	})
}

func (s *Service) Ended(flows []owner.Flow) { s.node.Do(func(time.Time) { s.probes.add(flows) }) }

func (s *Service) Evicted(e conntrack.Eviction) {
	s.node.Do(func(time.Time) {
		text := fmt.Sprintf("the kernel's table of %d connections is nearly full", e.Size)
		if e.Had > 0 {
			text += fmt.Sprintf("; %s had the most of any client, %d", s.name(e.Heaviest), e.Had)
		}
		s.node.Refuse("flows_evicted", uint64(e.Deleted), text,
			fmt.Sprintf("on the host, run `sysctl -w net.netfilter.nf_conntrack_max=%d`, or lower uplink.max_flows_per_client", 2*e.Size))
	})
}

func (s *Service) received(now time.Time, from addr.NodeID, payload []byte) {
	message, err := owner.Decode(payload, s.space.Family)
	if err != nil {
		s.node.Add("igmg_malformed", 1)
	} else if s.ready {
		if message.Downloads == nil {
			s.node.Add("igmg_received", 1)
		}
		s.owners.Receive(now, from, message)
		s.flush()
	}
}

func (s *Service) logged(now time.Time, l kernel.Logged) {
	switch l.Label {
	case nat.Refused:
		client, to := l.Addresses()
		if !s.space.IsClient(client) && !s.plan.IsAlias(client) { // it came to a forwarded port
			client = to
		}
		s.node.Refuse("flows_refused", 1, fmt.Sprintf("%s has %d flows, and gets no more", s.name(client), s.layout.MaxFlows),
			"find out what it is doing, or raise uplink.max_flows_per_client")
		return
	case nat.Receiving:
		if f, ok := packet.Inbound(l.Packet); ok {
			s.downloads.add(now, f)
		}
		return
	}
	if f, ok := packet.Quoted(l.Packet, s.space.Nodes); ok {
		if to := s.node.View().Peer(s.owners.Owner(f)); to != nil {
			s.send(to.Address, l.Packet)
		}
		return
	}
	p, err := packet.Parse(l.Packet)
	switch {
	case err == nil && l.Label == nat.Stuck:
		s.worker.Unstick(p.Flow)
		return
	case l.Label == nat.Inbound:
		p = inbound(p, s.settings.Uplink.Forward)
	}
	if err != nil || !s.space.IsClient(p.Flow.Client) && !s.plan.IsAlias(p.Flow.Client) {
		s.node.Add("packets_malformed", 1)
		return
	}
	if lease, ok := s.node.View().Holder(p.Flow.Client); ok {
		p.Station = lease.Station()
	}
	if l.Label == nat.Passed || p.Kind == owner.Passed {
		p.Kind = owner.Passed
	} else {
		s.node.Add("packets_held", 1)
	}
	if s.ready {
		s.allowForLateNews(now, p.Flow.Client)
		s.owners.Packet(now, p)
		s.flush()
	} else if len(s.early) < maxEarly {
		s.early = append(s.early, p)
	}
}

// flush carries out what the ownership machine wants, the kernel's part first.
func (s *Service) flush() {
	n, out := s.node, s.owners.Drain()
	s.timer.Set(s.owners.Next())
	s.nat.Follow(out)
	for _, e := range out.Send {
		if n.Send(e.To, s.channel, wire.Encode(e.Message)) {
			n.Add("igmg_sent", 1)
		}
	}
	for _, settlement := range out.Settlements {
		s.announce(settlement)
	}
	if out.Refused > 0 {
		s.node.Refuse("held_refused", uint64(out.Refused), "packets of "+s.name(out.Greedy)+" are dropped because too many wait for word of their owner",
			"check the links to the other gateways, or find out why the client floods")
	}
	n.AfterApply(func() {
		for _, p := range out.Release {
			s.inject(packet.Restore(p)...)
		}
		for _, p := range out.Refuse {
			n.Add("resets_sent", 1)
			s.inject(packet.Refusal(p))
		}
		s.probes.add(out.ACKProbe)
		s.worker.Follow(out)
	})
}

func (s *Service) announce(settlement owner.Settlement) {
	e := control.Event{
		Kind: control.EventSettle, Address: settlement.Client, To: s.settings.Name,
		Reason:     fmt.Sprintf("flows at other gateways: %d", settlement.Roamed),
		DurationMS: float64(settlement.Took.Microseconds()) / 1000,
	}
	if settlement.Silent > 0 {
		e.Reason += fmt.Sprintf("; gateways that were silent: %d", settlement.Silent)
	}
	if lease, ok := s.node.View().Holder(settlement.Client); ok {
		e.Client, e.ClientName = lease.MAC, lease.Name
	}
	s.node.Emit(e)
}

// inject hands packets to the kernel as if another node had tunnelled them here.
func (s *Service) inject(packets ...[]byte) {
	for _, p := range packets {
		s.send(s.layout.Node, p)
	}
}

func (s *Service) send(node netip.Addr, p []byte) {
	if _, err := s.tunnel.WriteToUDPAddrPort(packet.Encapsulate(p), netip.AddrPortFrom(node, wire.TunnelPort)); err != nil {
		s.node.Add("packets_unsent", 1)
	}
}
