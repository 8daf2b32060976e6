package owner

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
	"smesh/shared/wire"
)

// world runs machines on models of their kernels and of the network between them.
type world struct {
	random *rand.Rand
	now    time.Time
	agenda []event
	sites  []*site
	sticky bool
	family addr.Family

	loss, duplicates float64
	delay            time.Duration
	// tamper and mangle break a rule on purpose, outside the machine.
	tamper func(*Message)
	mangle func(*Output)
	// watch runs after every event.
	watch func()

	sent      int
	held      map[Flow]int
	rounds    int
	exits     map[Flow][]*site // the gateways through which each packet left
	resets    map[Flow]int
	ackProbes map[Flow]int
}

type event struct {
	at  time.Time
	run func()
}

// site is one gateway: its machine, which is nil while the daemon is down, and its kernel.
type site struct {
	Gateway
	w       *world
	machine *Machine
	timer   time.Time
	island  int
	session wire.Session
	// line is what lies between it and all other gateways, one queue each way.
	line   medium.Profile
	queues [2]*medium.Queue
	// slowness delays its listings.
	slowness time.Duration
	// silent is set when its last settlement did not wait for everyone.
	silent map[netip.Addr]bool

	tracked map[Flow]bool // the value is Replied
	forward map[Flow]addr.NodeID
	settled map[netip.Addr]bool
	pinned  map[Flow]bool
}

func newWorld(seed uint64, gateways int, sticky bool) *world {
	w := &world{
		random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), sticky: sticky, delay: 2 * time.Millisecond,
		exits: map[Flow][]*site{}, resets: map[Flow]int{}, ackProbes: map[Flow]int{}, held: map[Flow]int{},
	}
	for i := range gateways {
		g := Gateway{ID: addr.NodeID(i + 1), Address: netip.AddrFrom4([4]byte{10, 0, 1, byte(i + 1)})}
		s := &site{Gateway: g, w: w, tracked: map[Flow]bool{}, silent: map[netip.Addr]bool{}}
		w.sites = append(w.sites, s)
		s.connect(medium.Profile{})
		s.start()
	}
	w.announce()
	w.run(Grace)
	return w
}

func (w *world) after(d time.Duration, run func()) {
	at := w.now.Add(d)
	i, _ := slices.BinarySearchFunc(w.agenda, at, func(e event, at time.Time) int { return cmp.Or(e.at.Compare(at), -1) })
	w.agenda = slices.Insert(w.agenda, i, event{at, run})
}

func (w *world) run(d time.Duration) {
	end := w.now.Add(d)
	for len(w.agenda) > 0 && !w.agenda[0].at.After(end) {
		e := w.agenda[0]
		w.agenda, w.now = w.agenda[1:], e.at
		if e.run(); w.watch != nil {
			w.watch()
		}
	}
	w.now = end
}

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(d)) + 1)
}

// announce is link state: it tells each gateway whom it can reach.
func (w *world) announce() {
	for _, s := range w.sites {
		var reachable []Contact
		for _, other := range w.sites {
			if other.island == s.island {
				reachable = append(reachable, s.contact(other))
			}
		}
		s.step(func(m *Machine) { m.SetGateways(w.now, reachable) })
	}
}

func (s *site) contact(other *site) Contact {
	return Contact{Gateway: other.Gateway, Session: other.session, Wait: 2 * (s.line.RoundTrip + other.line.RoundTrip)}
}

func (s *site) connect(line medium.Profile) {
	s.line = line
	seed := s.w.random.Uint64()
	for _, direction := range []medium.Direction{medium.Up, medium.Down} {
		s.queues[direction] = medium.NewQueue(line, direction, seed, s.w.now)
	}
}

// stall holds what is sent from now on.
func (s *site) stall(d time.Duration) {
	for _, q := range s.queues {
		q.Stall(s.w.now, d)
	}
}

// carry takes a packet to another gateway, over both their lines.
func (s *site) carry(to *site, size int, arrive func()) {
	w := s.w
	cross := func(q *medium.Queue, then func()) {
		if at, ok := q.Send(w.now, medium.Packet{Size: size}); ok {
			w.after(at.Sub(w.now), then)
		}
	}
	cross(s.queues[medium.Up], func() { cross(to.queues[medium.Down], func() { w.after(w.upTo(w.delay), arrive) }) })
}

// move tells each gateway that a client has gone from one's router to another's.
func (w *world) move(client netip.Addr, from, to *site) {
	for _, s := range w.sites {
		hear := func() {
			s.step(func(m *Machine) { m.Moved(w.now, client, []addr.NodeID{from.ID}, []addr.NodeID{to.ID}) })
		}
		if s == to {
			hear()
		} else {
			to.carry(s, 100, hear)
		}
	}
}

// start runs a new daemon, which keeps only the tracked connections.
func (s *site) start() {
	s.machine, s.timer = New(s.w.now, s.Gateway, s.w.sticky, s.w.random.Uint32()), time.Time{}
	s.session++
	s.forward, s.settled, s.pinned = map[Flow]addr.NodeID{}, map[netip.Addr]bool{}, map[Flow]bool{}
}

// receive is the kernel's handling of a client's packet.
func (s *site) receive(f Flow, kind Kind, hops int) {
	_, tracked := s.tracked[f]
	syn := f.Protocol == TCP && kind == Opening
	port, ported := f.Port()
	if !ported || kind != Opening {
		port = Flow{}
	}
	switch to := cmp.Or(s.forward[f], s.forward[f.Host()], s.forward[port]); {
	case to != 0:
		if next := s.w.sites[to-1]; next.island == s.island && hops < 8 {
			s.carry(next, 100, func() { next.receive(f, kind, hops+1) })
		}
	case tracked, kind == Opening && (s.settled[ClientOf(f.Client)] || s.pinned[f.Host()] || s.pinned[port]):
		s.translate(f)
	case syn && !s.w.sticky:
		s.translate(f)
		s.step(func(m *Machine) { m.Packet(s.w.now, Packet{Flow: f, Kind: Passed}) })
	default:
		s.w.held[f]++
		s.step(func(m *Machine) { m.Packet(s.w.now, Packet{Flow: f, Kind: kind, Data: make([]byte, 100)}) })
	}
}

// translate lets a packet out. Hosts answer flows to even ports.
func (s *site) translate(f Flow) {
	s.tracked[f] = s.tracked[f] || f.RemotePort%2 == 0
	s.w.exits[f] = append(s.w.exits[f], s)
}

// step calls the machine and carries out its output.
func (s *site) step(call func(*Machine)) {
	w, m := s.w, s.machine
	if m == nil {
		return
	}
	later := func(d time.Duration, call func(*Machine)) {
		w.after(d, func() {
			if s.machine == m {
				s.step(call)
			}
		})
	}
	call(m)
	out := m.Drain()
	if w.mangle != nil {
		w.mangle(&out)
	}
	maps.Copy(s.forward, out.Forward)
	maps.Copy(s.settled, out.Settled)
	maps.Copy(s.pinned, out.Pinned)
	for _, settlement := range out.Settlements {
		s.silent[settlement.Client] = settlement.Silent > 0
		w.rounds++
	}
	if out.Survey {
		later(time.Millisecond, func(m *Machine) {
			var clients []netip.Addr
			for f := range s.tracked {
				clients = append(clients, ClientOf(f.Client))
			}
			m.Surveyed(w.now, clients)
		})
	}
	for _, f := range out.Forget {
		delete(s.tracked, f)
	}
	for _, f := range out.ACKProbe {
		w.ackProbes[f]++
	}
	for _, p := range out.Refuse {
		w.resets[p.Flow]++
	}
	for _, p := range out.Release {
		w.after(0, func() { s.receive(p.Flow, p.Kind, 0) })
	}
	for _, client := range out.List {
		later(s.slowness+w.upTo(time.Millisecond), func(*Machine) {
			own := s.own(client)
			later(w.upTo(3*time.Millisecond), func(m *Machine) { m.Listed(w.now, client, own) })
		})
	}
	for _, l := range out.Look {
		later(time.Millisecond, func(m *Machine) {
			_, owned := s.tracked[l.Flow]
			m.Looked(w.now, l, owned)
		})
	}
	for _, e := range out.Send {
		s.send(e)
	}
	if next := m.Next(); !next.IsZero() && next != s.timer {
		s.timer = next
		later(next.Sub(w.now), func(m *Machine) {
			if s.timer.Equal(next) {
				m.Tick(w.now)
			}
		})
	}
}

func (s *site) own(client netip.Addr) (claims []Claim) {
	for f, replied := range s.tracked {
		if ClientOf(f.Client) == client {
			claims = append(claims, Claim{f, replied})
		}
	}
	slices.SortFunc(claims, func(a, b Claim) int { return cmp.Compare(a.ClientPort, b.ClientPort) })
	return claims
}

func (s *site) send(e Envelope) {
	w, to, data := s.w, s.w.sites[e.To-1], wire.Encode(e.Message)
	if len(data) > wire.MaxPayload {
		panic("a message is too long")
	}
	w.sent++
	for again := w.random.Float64() >= w.loss; again && to.island == s.island; again = w.random.Float64() < w.duplicates {
		s.carry(to, len(data), func() {
			message, err := Decode(data, w.family)
			if err != nil {
				panic(err)
			}
			if w.tamper != nil {
				w.tamper(&message)
			}
			to.step(func(m *Machine) { m.Receive(w.now, s.ID, message) })
		})
	}
}

// owners returns the gateways that track a flow.
func (w *world) owners(f Flow) (owners []addr.NodeID) {
	for _, s := range w.sites {
		if _, ok := s.tracked[f]; ok {
			owners = append(owners, s.ID)
		}
	}
	return owners
}

func flow(client byte, protocol Protocol, port uint16) Flow {
	return Flow{netip.AddrFrom4([4]byte{10, 9, client, 1}), netip.AddrFrom4([4]byte{203, 0, 113, 9}), protocol, port, port}
}
