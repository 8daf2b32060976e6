package roaming

import (
	"bytes"
	"encoding/hex"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/linkstate/sim"
	"smesh/shared/wire"
)

const (
	home, guests = 1, 2 // SSIDs
	low, high    = 81, 115
	weak, good   = -85, -50
)

var phone = addr.MAC{2, 9, 9, 9, 9, 9}

type world struct {
	*sim.Network
	routers []*router
}

type router struct {
	*sim.Node
	machine   *Machine
	world     *world
	sent      int
	delivered [][]byte
}

// point is an access point, whose BSSID ends in the number of its router.
func point(router int, ssid uint32, class byte) wire.AccessPoint {
	bssid := addr.MAC{2, 0, 0, class, byte(ssid), byte(router)}
	return wire.AccessPoint{BSSID: bssid, SSID: ssid, Report: append(bssid[:], 0, 0, 0, 0, class, 6, 7)}
}

// newWorld has routers with both SSIDs in the low band, and one in the high band.
func newWorld(routers int, connect func(n []*sim.Node)) *world {
	w := &world{Network: sim.New(1)}
	for range routers {
		r := &router{Node: w.Add(), world: w}
		r.Mode = wire.Associated
		r.NewService = func(n *sim.Node) sim.Service {
			r.machine = New(n.View(), r)
			return r
		}
		w.routers = append(w.routers, r)
	}
	connect(w.Nodes)
	for i, r := range w.routers {
		if r.Start(); r.Mode != wire.NoAccess {
			r.machine.SetAccessPoints([]wire.AccessPoint{point(i, home, high), point(i, home, low), point(i, guests, low)})
		}
	}
	w.Run(10 * time.Second)
	return w
}

func chain(n []*sim.Node) {
	for i := range n[1:] {
		sim.Connect(n[i], n[i+1], sim.Air)
	}
}

func (r *router) Changed(now time.Time, c linkstate.Change) { r.machine.Changed(now, c) }
func (r *router) Tick(time.Time) time.Time                  { return time.Time{} }
func (r *router) Count(string)                              {}
func (r *router) Deliver(frame []byte)                      { r.delivered = append(r.delivered, frame) }

func (r *router) Send(to addr.NodeID, _ wire.Channel, frame []byte) bool {
	r.sent++
	r.Route(to, len(frame), func(n *sim.Node) { r.world.routers[slices.Index(r.world.Nodes, n)].machine.Received(r.ID, frame) })
	return true
}

func (w *world) move(to int) {
	r := w.routers[to]
	r.Publish(wire.Record{Client: &wire.Client{MAC: phone, Address: w.Plan.Client(phone, 0), Turn: r.View().NextTurn(phone)}})
	r.Poke()
	w.Run(time.Second)
}

// stay has a router hear the phone for a time, and returns the routers offered in each request.
func (w *world) stay(at, signal int, d time.Duration) (requests [][]byte) {
	for range d / SurveyInterval {
		w.Run(SurveyInterval)
		for _, request := range w.routers[at].machine.Advise(w.Now, point(at, guests, low), []Station{{MAC: phone, Signal: signal}}).Requests {
			requests = append(requests, routersOf(request.To))
		}
	}
	return requests
}

func routersOf(reports []Report) (routers []byte) {
	for _, r := range reports {
		routers = append(routers, r.BSSID()[5])
	}
	return routers
}

func (w *world) named(at int, ssid uint32) []Report {
	return w.routers[at].machine.Advise(w.Now, point(at, ssid, low), nil).Neighbours
}

func TestNeighboursComeFromTheBackboneAndFromRoams(t *testing.T) {
	w := newWorld(7, func(n []*sim.Node) {
		chain(n[:6]) // 3 is a relay
		n[3].Mode, n[2].Gateway, n[6].Gateway = wire.NoAccess, true, true
		sim.Connect(n[2], n[6], sim.Wire)
	})
	expect := func(when string, want ...byte) {
		t.Helper()
		if got := routersOf(w.named(2, guests)); !bytes.Equal(got, want) {
			t.Errorf("%s the neighbours are %v, want %v", when, got, want)
		}
	}
	expect("at first", 1, 4)
	w.move(2)
	w.stay(2, good, SurveyInterval)
	w.Run(time.Minute)
	w.move(0)
	expect("after a client has turned up elsewhere a minute later", 1, 4)
	w.move(2)
	w.stay(2, good, SurveyInterval)
	w.move(6)
	expect("after a roam", 6, 1, 4)
	w.routers[6].Crash()
	w.Run(time.Minute)
	expect("after a crash", 1, 4)
}

func TestEachRouterGetsAPlaceInOurBandFirst(t *testing.T) {
	w := newWorld(9, func(n []*sim.Node) {
		for _, other := range n[1:] {
			sim.Connect(n[0], other, sim.Air)
		}
	})
	named := w.named(0, home)
	if len(named) != maxNeighbours || named[0].BSSID() != point(0, home, high).BSSID {
		t.Fatalf("got %x, want six with our own other radio first", named)
	}
	for _, r := range named[1:] {
		if r.BSSID() != point(int(r.BSSID()[5]), home, low).BSSID {
			t.Errorf("%v has another band or SSID", r.BSSID())
		}
	}
}

func TestClingerIsAskedAFewTimesAndNeverBack(t *testing.T) {
	w := newWorld(3, chain)
	expect := func(what string, got [][]byte, want ...[]byte) {
		t.Helper()
		if !slices.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("%s: offered %v, want %v", what, got, want)
		}
	}
	w.move(0)
	for range 3 {
		expect("a dip", append(w.stay(0, weak, 2*SurveyInterval), w.stay(0, -70, SurveyInterval)...))
	}
	expect("a client that stays", w.stay(0, weak, 10*time.Minute), []byte{1}, []byte{1}, []byte{1})
	w.move(1)
	expect("weak at the next too", w.stay(1, weak, 10*time.Second), []byte{2})
	expect("at the router that it has left", w.stay(0, weak, time.Minute))
	w.move(2)
	expect("weak everywhere", w.stay(2, weak, 10*time.Minute))
	w.stay(2, good, SurveyInterval)
	expect("walking back, long after", w.stay(2, weak, 10*time.Second), []byte{1})
	w.move(1)
	w.stay(1, good, SurveyInterval)
	expect("weak soon after a good start", w.stay(1, weak, 10*time.Second), []byte{0})
}

// pull is a request for a key, with a nonce before the name of its holder.
func pull(to, from, holder addr.MAC) []byte {
	return slices.Concat(to[:], from[:], []byte{0x88, 0xb7, 0, 0x13, 0x74, 0, 1, 1, 22, 0, 2, 0, 2, 0, 7, 7, holderField, 0, 12, 0},
		[]byte(hex.EncodeToString(holder[:])), []byte("sealed"))
}

func TestKeyFramesGoToOneRouter(t *testing.T) {
	w := newWorld(4, chain)
	first := w.routers[0]
	here, upstairs, there := point(0, home, low).BSSID, point(0, home, high).BSSID, point(3, home, low).BSSID
	whole := pull(addr.Broadcast, here, there)
	for size := range len(whole) - len("sealed") {
		first.machine.KeyFrame(w.Now, slices.Clone(whole[:size]))
	}
	for _, frame := range [][]byte{
		pull(there, phone, there),                               // not from an access point
		pull(addr.Broadcast, here, phone),                       // for none
		pull(addr.Broadcast, here, point(3, guests, low).BSSID), // for another network
		pull(upstairs, here, upstairs),                          // there already
	} {
		first.machine.KeyFrame(w.Now, frame)
	}
	first.machine.Received(w.routers[1].ID, pull(here, there, here)) // in another router's name
	if first.sent > 0 || len(first.delivered) > 0 {
		t.Fatalf("of the bad frames %d were sent, and %d delivered", first.sent, len(first.delivered))
	}

	first.machine.KeyFrame(w.Now, whole)
	first.machine.KeyFrame(w.Now, pull(addr.Broadcast, here, upstairs))
	w.Run(time.Second)
	for i, want := range [][][]byte{{pull(upstairs, here, upstairs)}, nil, nil, {pull(there, here, there)}} {
		if got := w.routers[i].delivered; !slices.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("router %d got %x, want %x", i, got, want)
		}
	}
	first.sent = 0
	for range 5 * keyFramesPerSecond {
		first.machine.KeyFrame(w.Now, pull(there, here, there))
	}
	if first.sent != keyFramesPerSecond {
		t.Errorf("%d frames of a flood were sent", first.sent)
	}
}

func TestTheMostAccessPointsFitInARecord(t *testing.T) {
	largest := wire.AccessPoint{SSID: 1 << 31, Report: make([]byte, wire.MaxNeighbourReport)}
	all := slices.Repeat([]wire.AccessPoint{largest}, wire.MaxAccessPoints)
	if size := len(wire.Encode(wire.Record{AccessPoints: &wire.AccessPoints{All: all}})); size > wire.MaxRecord {
		t.Errorf("they take %d bytes", size)
	}
}
