package discovery

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate/medium"
	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

var ipp = local("_ipp._tcp")

// world is a chain of routers. Guests reach nobody, and the default network reaches guests.
type world struct {
	*sim.Network
	routers []*router
	devices map[addr.MAC]*device
}

type router struct {
	*sim.Node
	machine *Machine
	world   *world
	sent    int
}

func newWorld(routers int, profile medium.Profile) *world {
	w, s := &world{Network: sim.New(1), devices: map[addr.MAC]*device{}}, config.Defaults()
	s.Networks = []config.Network{{Name: "guest", Isolate: true}, {Name: config.DefaultNetwork, Reach: []string{"guest"}}}
	for i := range routers {
		r := &router{Node: w.Add(), world: w}
		r.NewService = func(n *sim.Node) sim.Service {
			r.machine = New(w.Now, Config{Types: s.Discovery.Services, Reaches: s.Reaches}, n.View(), r)
			return r.machine
		}
		if w.routers = append(w.routers, r); i > 0 {
			sim.ConnectBy(r.Node, w.routers[i-1].Node, sim.Air, profile)
		}
	}
	for _, n := range w.Nodes {
		n.Start()
	}
	w.Run(5 * time.Second)
	return w
}

func (r *router) Count(string) {}

func (r *router) Publish(record wire.Record) bool {
	defer r.Poke()
	return r.Node.Publish(record)
}

func (r *router) Send(to addr.NodeID, _ wire.Channel, payload []byte) bool {
	r.sent++
	d, err := wire.Decode[wire.Discovery](payload)
	if err != nil || len(payload) > wire.MaxPayload {
		panic("a message is malformed or too long")
	}
	r.Route(to, len(payload), func(n *sim.Node) {
		r.world.routers[slices.Index(r.world.Nodes, n)].machine.Received(r.world.Now, r.ID, d)
		n.Poke()
	})
	return true
}

func (r *router) Emit(client *wire.Client, _ netip.AddrPort, payload []byte) {
	heard, ok := parse(payload)
	if !ok || len(payload) > maxPayload {
		panic("a packet is malformed or too long")
	}
	if d := r.world.devices[client.MAC]; d.at == r && !d.mute {
		r.world.After(time.Millisecond, func() { d.hear(heard) })
	}
}

// device is a client that answers every query with all that it offers, and remembers what it is told.
type device struct {
	lease    wire.Client
	at       *router
	mute     bool
	offers   []record
	found    map[name]bool
	heard    map[question]record
	goodbyes int
}

func (w *world) join(at int, network string) *device {
	mac := addr.MAC{2, 0, 0, 0, 0, byte(len(w.devices) + 1)}
	d := &device{lease: wire.Client{MAC: mac, Address: w.Plan.Client(mac, 0), Network: network}, found: map[name]bool{}, heard: map[question]record{}}
	w.devices[mac] = d
	d.move(w.routers[at])
	w.Run(100 * time.Millisecond)
	return d
}

func (d *device) move(to *router) {
	if old := d.at; old != nil {
		old.world.After(time.Second/2, func() { old.Withdraw(d.lease.MAC); old.Poke() })
	}
	d.at, d.lease.Turn = to, d.lease.Turn+1
	to.Publish(wire.Record{Client: &d.lease})
}

func (d *device) say(m message) {
	d.at.machine.Heard(d.at.world.Now, d.lease.MAC, netip.AddrPortFrom(d.lease.Address, Port), m.pack())
	d.at.Poke()
}

func (d *device) browse(serviceType name) {
	d.say(message{questions: []question{{serviceType, kindPTR}}})
}

func (d *device) offer(instance string, serviceType name, text string) {
	full := nameOf(instance) + serviceType
	records := []record{
		{question: question{serviceType, kindPTR}, ttl: time.Hour, target: full},
		{question: question{full, kindSRV}, ttl: ttl, target: local("box"), port: 631},
		{question: question{full, kindTXT}, ttl: time.Hour, data: text},
		{question: question{local("box"), kindA}, ttl: ttl, data: "\xc0\x00\x02\x01"},
	}
	d.offers = append(d.offers, records...)
	d.say(message{response: true, answers: len(records), records: records})
}

func (d *device) hear(m message) {
	if !m.response && len(d.offers) > 0 {
		d.say(message{response: true, answers: len(d.offers), records: d.offers})
	}
	for _, rr := range m.records {
		switch d.heard[rr.question] = rr; {
		case rr.kind != kindPTR:
		case rr.ttl == 0:
			delete(d.found, rr.target)
			d.goodbyes++
		default:
			d.found[rr.target] = true
		}
	}
}

func (d *device) list() (instances []string) {
	for _, n := range slices.Sorted(maps.Keys(d.found)) {
		first, _ := n.cut()
		instances = append(instances, first)
	}
	return instances
}
