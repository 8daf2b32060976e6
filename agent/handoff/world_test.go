package handoff_test

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"smesh/agent/handoff"
	"smesh/agent/lease"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

// world is a simulated mesh with clients in the air around it.
type world struct {
	*sim.Network
	settings  config.Settings
	routers   []*router
	stations  []*station
	refusals  int
	crashedAt time.Time

	// tunnels sends what clients say on to the gateway, which answers.
	tunnels bool

	// These break the protocol's rules on purpose.
	dropAcks, neverWithdraw bool
}

// newWorld starts a chain of routers, with a gateway at the start.
func newWorld(seed uint64, mode config.Mode, routers int, change ...func(*world)) *world {
	w := &world{Network: sim.New(seed), settings: config.Defaults()}
	w.settings.Access.Mode = mode
	w.Add().Gateway = true
	for i := range routers {
		r := &router{Node: w.Add(), world: w}
		r.Mode = map[config.Mode]wire.Mode{config.Associated: wire.Associated, config.Steered: wire.Steered, config.Beacon: wire.Beacon}[mode]
		r.NewService = func(n *sim.Node) sim.Service {
			r.machine = handoff.New(w.settings, w.Plan, n.View(), r)
			return r.machine
		}
		sim.Connect(r.Node, w.Nodes[i], sim.Air)
		w.routers = append(w.routers, r)
	}
	for _, f := range change {
		f(w)
	}
	for _, n := range w.Nodes {
		n.Start()
	}
	w.Run(3 * time.Second)
	return w
}

type router struct {
	*sim.Node
	world   *world
	machine *handoff.Machine
	told    wire.Version
	probes  int
}

func (r *router) do(f func(*handoff.Machine)) {
	if r.Running() {
		f(r.machine)
		r.Poke()
	}
}

// admit does for a frame what the agent does.
func (r *router) admit(s *station, arrive func(*router, *handoff.Machine)) {
	r.do(func(m *handoff.Machine) {
		r.Directory.When(r.world.Now, wire.LeaseRequest{Station: s.mac, Address: s.address}, func(now time.Time) {
			arrive(r, m)
			r.Directory.WantStation(now, s.mac)
		})
	})
}

func (r *router) Publish(record wire.Record) bool {
	if r.told = r.Version(); record.Client != nil {
		return r.Directory.Publish(r.world.Now, record.Client)
	}
	return r.Node.Publish(record)
}

func (r *router) Withdraw(mac addr.MAC) {
	if !r.world.neverWithdraw {
		r.Directory.Withdraw(r.world.Now, mac)
	}
}

func (r *router) Refused(handoff.Refusal, addr.MAC) { r.world.refusals++ }

func (r *router) Inquire(now time.Time, a netip.Addr) {
	r.Directory.When(now, wire.LeaseRequest{Address: a}, func(time.Time) {})
}

func (r *router) Hurry(to addr.NodeID) {
	deltas := r.Own(r.told)
	r.Route(to, 100, func(n *sim.Node) { n.Shortcut(r.world.Now, deltas) })
}

func (r *router) Tell(to addr.NodeID, updates []wire.Update) {
	for i := range updates {
		if r.world.dropAcks {
			updates[i].Ack = 0
		}
	}
	r.Route(to, 30, func(n *sim.Node) {
		for _, far := range r.world.routers {
			if far.Node == n {
				far.machine.Updates(r.world.Now, r.ID, updates)
			}
		}
	})
}

func (r *router) transmit(to addr.MAC, arrive func(*station)) {
	for _, s := range r.world.stations {
		if to == addr.Broadcast || to == s.mac {
			r.world.Carry(s.lossTo(r, to != addr.Broadcast), func() { arrive(s) })
		}
	}
}

func (r *router) Announce(to addr.MAC, gateway netip.Addr) {
	r.transmit(to, func(s *station) {
		if s.address.IsValid() && gateway == s.gatewayAddress() {
			s.gateway = r
		}
	})
}

func (r *router) Advertise(a handoff.Advert) {
	r.transmit(a.To, func(s *station) { s.prefix, s.stale = a.Prefix, a.Stale })
}

func (r *router) Probe(p handoff.Probe) {
	r.probes++
	r.transmit(p.To, func(s *station) {
		to := r
		if p.Overheard {
			to = nil
		}
		if s.address == p.Target && !s.asleep {
			s.send(to, func(_ *router, m *handoff.Machine) {
				m.HearARP(r.world.Now, handoff.ARP{From: s.mac, Sender: p.Target, Target: p.From, Reply: true, Direct: !p.Overheard})
			})
		}
	})
}

// station is a client that does DHCP, answers ARP and obeys gratuitous ARP.
type station struct {
	world          *world
	mac            addr.MAC
	loss           map[*router]float64
	address        netip.Addr
	prefix, stale  netip.Prefix
	static, asleep bool
	gateway        *router
	answers        int
}

func (w *world) station(inRange ...*router) *station {
	s := &station{world: w, mac: addr.MAC{2, 0, 0, 0, byte(len(w.stations) >> 8), byte(len(w.stations))}, loss: map[*router]float64{}}
	for _, r := range inRange {
		s.loss[r] = 0
	}
	w.stations = append(w.stations, s)
	return s
}

func (s *station) gatewayAddress() netip.Addr {
	if s.static {
		return s.world.Plan.Service()
	}
	return addr.Gateway(s.address)
}

func (s *station) lossTo(r *router, unicast bool) float64 {
	p, ok := s.loss[r]
	if !ok {
		return 1
	}
	if unicast {
		return math.Pow(p, 5)
	}
	return p
}

// send broadcasts if to is nil.
func (s *station) send(to *router, arrive func(*router, *handoff.Machine)) {
	for _, r := range s.world.routers {
		if to == nil || to == r {
			s.world.Carry(s.lossTo(r, to != nil), func() { r.admit(s, arrive) })
		}
	}
}

// ask broadcasts one DHCP message, and returns the answer that came in a second.
func (s *station) ask(kind lease.RequestKind, a netip.Addr) (answer netip.Addr, answered bool) {
	s.askThen(kind, a, func(a netip.Addr) { answer, answered = a, true })
	s.world.Run(time.Second)
	return answer, answered
}

func (s *station) askThen(kind lease.RequestKind, a netip.Addr, take func(netip.Addr)) {
	xid := s.world.Random.Uint32()
	s.send(nil, func(r *router, m *handoff.Machine) {
		m.Request(s.world.Now, lease.Request{Kind: kind, MAC: s.mac, XID: xid, Address: a, Answer: func(a netip.Addr) {
			s.answers++
			r.transmit(s.mac, func(*station) { s.gateway = r; take(a) })
		}})
	})
}

// keepLease runs DHCP for good, renewing every five seconds.
func (s *station) keepLease() *station {
	kind, wait := lease.Confirm, 5*time.Second
	if !s.address.IsValid() {
		kind, wait = lease.Commit, time.Second
	}
	s.askThen(kind, s.address, func(a netip.Addr) { s.address = a })
	s.world.After(wait, func() { s.keepLease() })
	return s
}

// talk sends through the gateway every 20 ms for good, and shows the routers
// what their kernels would.
func (s *station) talk() *station {
	if s.gateway != nil {
		s.send(s.gateway, func(r *router, m *handoff.Machine) {
			if !s.memberAt(r) {
				m.Sent(s.world.Now, s.mac, "", s.address)
			}
			m.Traffic(s.world.Now, s.address)
			if gateway := s.world.Nodes[0]; s.world.tunnels {
				r.Tunnel(gateway.ID, 200, func() { gateway.Tunnel(r.ID, 200, func() {}) })
			}
		})
	}
	s.world.After(20*time.Millisecond, func() { s.talk() })
	return s
}

func (s *station) memberAt(r *router) bool {
	if r.Running() {
		for _, c := range r.View().Claims(s.mac) {
			if c.Router.ID == r.ID && !c.Away {
				return true
			}
		}
	}
	return false
}

// members is the true data group: the running routers that say they are in it.
func (s *station) members() (all []*router) {
	for _, r := range s.world.routers {
		if s.memberAt(r) {
			all = append(all, r)
		}
	}
	return all
}

func (s *station) servedOnlyBy(r *router) error {
	if members := s.members(); len(members) != 1 || (r != nil && members[0] != r) {
		names := []string{}
		for _, m := range members {
			names = append(names, m.Name)
		}
		return fmt.Errorf("the data group of %s is %v", s.mac, names)
	}
	return nil
}

// associate moves the station to one router, with a layer-2 update frame.
func (s *station) associate(r *router) {
	s.loss = map[*router]float64{r: 0}
	s.send(nil, func(_ *router, m *handoff.Machine) {
		m.Station(s.world.Now, handoff.Station{Sign: handoff.Associated, MAC: s.mac})
	})
}

// countHandoffs counts, from now on, the times that another router joins.
func (s *station) countHandoffs() *int {
	count, was := new(int), s.members()
	s.world.AfterEvent = func() {
		if is := s.members(); len(is) == 1 && is[0] != was[0] {
			*count, was = *count+1, is
		}
	}
	return count
}
