package owner

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate/medium"
	"smesh/shared/wire"
)

const moment = 50 * time.Millisecond

// send gives a gateway one packet, and lets a moment pass.
func (w *world) send(at int, f Flow, kind Kind) {
	w.sites[at].receive(f, kind, 0)
	w.run(moment)
}

// restart makes a gateway find the flows that a test has put in its kernel.
func (w *world) restart(at int) {
	w.sites[at].start()
	w.announce()
	w.run(Grace)
}

func (w *world) wantExits(t *testing.T, f Flow, want ...int) {
	t.Helper()
	var got []int
	for _, s := range w.exits[f] {
		got = append(got, int(s.ID-1))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the packets of %v left by gateways %v, want %v", f, got, want)
	}
}

func TestOldFlowsStayAndNewOnesUseTheNearestGateway(t *testing.T) {
	w, old, young := newWorld(1, 3, false), flow(0, UDP, 1), flow(0, UDP, 2)
	w.send(0, old, Opening)
	w.send(1, old, Opening)
	w.send(1, young, Opening)
	w.send(0, young, Opening)
	w.send(0, old, Opening)
	w.wantExits(t, old, 0, 0, 0)
	w.wantExits(t, young, 1, 1)
}

func TestASettledClientCausesNoMessage(t *testing.T) {
	w := newWorld(1, 3, false)
	w.send(0, flow(0, UDP, 1), Opening)
	before := w.sent
	for port := range uint16(100) {
		w.send(0, flow(0, UDP, 2+port), Opening)
	}
	if w.run(10 * Refresh); w.sent != before {
		t.Errorf("%d messages were sent", w.sent-before)
	}
}

func TestALongListSurvivesLoss(t *testing.T) {
	w := newWorld(1, 2, false)
	for port := range uint16(16000) {
		w.sites[0].tracked[flow(0, UDP, port)] = true
	}
	w.restart(0)
	w.loss = 0.02
	w.send(1, flow(0, UDP, 15999), Opening)
	w.run(time.Second)
	w.wantExits(t, flow(0, UDP, 15999), 0)
	if n := len(w.sites[1].forward); n != 2*16000 { // each flow, and its port
		t.Errorf("%d flows are forwarded", n)
	}
}

func TestASilentGatewayDelaysANewFlowOnlyOnce(t *testing.T) {
	w, f := newWorld(1, 2, false), flow(0, UDP, 1)
	w.send(0, flow(0, UDP, 3), Opening)
	w.sites[0].machine = nil
	w.send(1, f, Opening)
	w.wantExits(t, f)
	w.run(Patience)
	w.wantExits(t, f, 1)
	w.send(1, flow(0, UDP, 2), Opening)
	w.wantExits(t, flow(0, UDP, 2), 1)
}

func TestASlowListingIsNotTakenForSilence(t *testing.T) {
	w, f := newWorld(1, 2, false), flow(0, UDP, 1)
	w.send(0, f, Opening)
	w.sites[0].slowness = 2 * Patience
	w.tamper = func(m *Message) { m.Query = nil }
	w.send(1, f, Opening)
	w.run(4 * Patience)
	w.wantExits(t, f, 0, 0)
}

func TestAnOldFlowDoesNotWaitForTheListing(t *testing.T) {
	w, old, young := newWorld(1, 3, false), flow(0, UDP, 1), flow(0, UDP, 2)
	w.send(0, old, Opening)
	w.sites[0].slowness = Patience
	w.send(1, old, Opening)
	w.send(1, young, Opening)
	w.wantExits(t, old, 0, 0)
	w.wantExits(t, young)
	w.run(Patience)
	w.wantExits(t, young, 1)
}

func TestABriefAbsenceLosesNothingAndALongOneEndsTheFlows(t *testing.T) {
	w, tcp, udp := newWorld(1, 2, false), flow(0, TCP, 1), flow(0, UDP, 2)
	w.send(0, tcp, Opening)
	w.send(0, udp, Opening)
	w.send(1, udp, Opening)
	away := func(d time.Duration) {
		w.sites[0].island = 1
		w.announce()
		w.run(d)
		w.send(1, tcp, MidStream)
		w.send(1, udp, Opening)
		w.sites[0].island = 0
	}
	away(Grace - 4*moment)
	w.announce()
	w.send(1, tcp, MidStream)
	w.send(1, udp, Opening)
	w.wantExits(t, tcp, 0, 0)
	w.wantExits(t, udp, 0, 0, 0)

	away(Grace)
	w.wantExits(t, udp, 0, 0, 0, 1)
	if w.ackProbes[tcp] != 1 || w.resets[tcp] != 1 || w.ackProbes[udp] != 0 {
		t.Errorf("ackProbes %v, resets %v; want one of each, for TCP", w.ackProbes, w.resets)
	}
}

func TestAGatewayThatAbandonsItsFlowsIsNotWaitedFor(t *testing.T) {
	w, f := newWorld(1, 2, false), flow(0, UDP, 2)
	w.send(0, f, Opening)
	w.send(1, f, Opening)
	w.sites[0].Abandoned = true
	w.announce()
	w.send(1, f, Opening)
	w.wantExits(t, f, 0, 0, 1)
}

func TestAGatewayThatComesBackKnowsThatItHasMissedAsks(t *testing.T) {
	w, call, download := newWorld(1, 2, false), flow(0, UDP, 2), flow(0, TCP, 3)
	w.send(0, flow(0, UDP, 1), Opening)
	w.sites[0].Abandoned = true
	w.announce()
	w.send(1, call, Opening)
	w.send(1, download, Opening)
	w.sites[1].connect(medium.LTE)
	w.sites[0].Abandoned = false
	w.announce()
	w.sites[0].receive(download, MidStream, 0)
	w.send(0, call, Opening)
	w.run(Patience)
	w.wantExits(t, call, 1, 1)
	w.wantExits(t, download, 1, 1)
}

func TestAQueryFindsAConnectionThatNoListHeld(t *testing.T) {
	w, f := newWorld(1, 3, false), flow(0, TCP, 1)
	w.send(1, flow(0, UDP, 2), Opening)
	w.sites[2].tracked[f] = true
	w.send(1, f, MidStream)
	w.wantExits(t, f, 2)
}

func TestAStraySegmentOfAnOwnConnectionIsNotReset(t *testing.T) {
	w, f := newWorld(1, 2, false), flow(0, TCP, 1)
	w.send(0, f, Opening)
	w.sites[0].step(func(m *Machine) { m.Packet(w.now, Packet{Flow: f, Kind: MidStream}) })
	if w.run(2 * Patience); w.resets[f] != 0 || w.sites[0].machine.held != 0 {
		t.Errorf("%d resets, %d bytes still held", w.resets[f], w.sites[0].machine.held)
	}
}

func TestDoubleClaimsGoByReplyAndThenByAddress(t *testing.T) {
	w, answered, tied := newWorld(1, 3, false), flow(0, UDP, 1), flow(0, UDP, 3)
	for _, s := range w.sites[1:] {
		s.tracked[answered], s.tracked[tied] = s.ID == 3, false
	}
	w.send(0, flow(0, UDP, 5), Opening)
	for f, want := range map[Flow]addr.NodeID{answered: 3, tied: 2} {
		if got := w.owners(f); !slices.Equal(got, []addr.NodeID{want}) || w.sites[0].forward[f] != want {
			t.Errorf("%v is at %v and goes to %v, want %v", f, got, w.sites[0].forward[f], want)
		}
	}
}

func TestAHealedPartitionSettlesWithoutTraffic(t *testing.T) {
	w, f := newWorld(1, 2, false), flow(0, UDP, 2)
	w.sites[1].island = 1
	w.announce()
	w.run(time.Hour)
	w.send(0, f, Opening)
	w.send(1, f, Opening)
	w.sites[1].island = 0
	w.announce()
	w.run(time.Second)
	if owners := w.owners(f); !slices.Equal(owners, []addr.NodeID{1}) || w.sites[0].settled[f.Client] && w.sites[1].settled[f.Client] {
		t.Errorf("owners %v, settled %v and %v", owners, w.sites[0].settled, w.sites[1].settled)
	}
}

// The winner's ask pins the call's port at the loser, which has given way and so does not ask in turn.
func TestAPartitionThatHealsOneWayFirstLeavesOneOwner(t *testing.T) {
	for _, sticky := range []bool{false, true} {
		w, call := newWorld(1, 2, sticky), flow(0, UDP, 2)
		winner, loser := w.sites[0], w.sites[1]
		loser.island = 1
		w.announce()
		w.run(time.Hour)
		w.send(0, call, Opening)
		w.send(1, call, Opening)
		loser.island, loser.slowness = 0, 2*moment // it meets the winner while it lists its flows
		winner.step(func(m *Machine) { m.SetGateways(w.now, []Contact{winner.contact(winner), winner.contact(loser)}) })
		w.run(moment)
		w.announce()
		for range 4 * time.Second / moment {
			w.send(1, call, Opening)
		}
		if owners := w.owners(call); !slices.Equal(owners, []addr.NodeID{winner.ID}) {
			t.Errorf("sticky %v: the call is at %v", sticky, owners)
		}
	}
}

func TestStickyFlowsFollowTheLiveOnesWithoutAnAsk(t *testing.T) {
	w, live, next, other := newWorld(1, 2, true), flow(0, UDP, 1), flow(0, TCP, 2), flow(0, TCP, 3)
	other.Remote = netip.MustParseAddr("203.0.113.10")
	w.send(0, live, Opening)
	w.send(1, next, Opening)
	before := w.sent
	w.send(1, flow(0, UDP, 4), Opening)
	w.send(1, other, Opening)
	w.wantExits(t, next, 0)
	w.wantExits(t, flow(0, UDP, 4), 0)
	w.wantExits(t, other, 1)
	if w.sent != before {
		t.Errorf("%d messages were sent", w.sent-before)
	}
}

func TestAPortKeepsItsGatewayWithoutAnAsk(t *testing.T) {
	w, stun := newWorld(1, 3, false), flow(0, UDP, 1)
	w.send(0, stun, Opening)
	for at := 1; at < 3; at++ {
		first, second, own := stun, stun, flow(0, UDP, uint16(10+at))
		first.RemotePort, second.RemotePort = uint16(100+at), uint16(200+at)
		w.send(at, first, Opening)
		before := w.sent
		w.send(at, second, Opening)
		w.send(at, own, Opening)
		w.wantExits(t, first, 0)
		w.wantExits(t, second, 0)
		w.wantExits(t, own, at)
		if w.sent != before {
			t.Errorf("%d messages were sent", w.sent-before)
		}
	}
}

func TestOneStationsAddressesShareTheRoomForHeldPackets(t *testing.T) {
	w := newWorld(1, 2, false)
	for client := range byte(4) {
		w.send(1, flow(client, UDP, 1), Opening) // so that the other gateway is waited for
	}
	m := w.sites[0].machine
	hold := func(client, station byte) (refused int) {
		m.Packet(w.now, Packet{Flow: flow(client, UDP, 1), Kind: Opening, Station: addr.MAC{station}, Data: make([]byte, MaxHeldPerStation/2)})
		return m.Drain().Refused
	}
	if first, second, other := hold(1, 2), hold(2, 2), hold(3, 4); first != 0 || second != 1 || other != 0 {
		t.Errorf("refused %d and %d packets of one station's two addresses, and %d of another station", first, second, other)
	}
}

func TestForwardingEndsWithTheFlowOrTheClientsStay(t *testing.T) {
	w, ended, live := newWorld(1, 3, false), flow(0, UDP, 1), flow(0, UDP, 2)
	w.send(0, ended, Opening)
	w.send(0, live, Opening)
	w.send(1, live, Opening)
	delete(w.sites[0].tracked, ended)
	w.run(Refresh)
	if forward := w.sites[1].forward; forward[ended] != 0 || forward[live] != 1 {
		t.Errorf("after a refresh: %v", forward)
	}
	w.move(live.Client, w.sites[1], w.sites[2])
	w.send(2, live, Opening)
	if w.sites[1].forward[live] != 1 {
		t.Error("forwarding did not linger")
	}
	if w.run(Linger); w.sites[1].forward[live] != 0 {
		t.Error("forwarding outlasted the stay")
	}
	s := w.sites[2]
	for range 2 {
		s.step(func(m *Machine) { m.Sweep(w.now, func(netip.Addr) bool { return false }) })
		w.run(moment)
	}
	if len(s.machine.clients) != 0 || s.forward[live] != 0 || s.settled[live.Client] {
		t.Error("a client that has left the mesh is still known")
	}
}

func TestAFloodFillsOnlyItsOwnClientsShare(t *testing.T) {
	w := newWorld(1, 2, false)
	w.send(0, flow(0, UDP, 0), Opening)
	m, refused := w.sites[1].machine, 0
	for port := range uint16(3000) {
		m.Packet(w.now, Packet{Flow: flow(0, UDP, port), Kind: Opening, Data: make([]byte, 1400)})
		refused += m.Drain().Refused
	}
	if m.held > MaxHeldPerStation || refused == 0 {
		t.Errorf("%d bytes held, %d packets refused", m.held, refused)
	}
	w.send(1, flow(1, UDP, 1), Opening)
	w.wantExits(t, flow(1, UDP, 1), 1)
}

func TestHeldPacketsAndQueriesAreBounded(t *testing.T) {
	const stations = 2 * MaxHeld / MaxHeldPerStation
	w := newWorld(1, 2, false)
	for client := range byte(stations) {
		w.send(0, flow(client, UDP, 1), Opening)
	}
	m, data := w.sites[1].machine, make([]byte, MaxHeldPerStation-heldOverhead)
	for client := range byte(stations) {
		m.Packet(w.now, Packet{Flow: flow(client, UDP, 1), Kind: Opening, Station: addr.MAC{client}, Data: data})
	}
	if refused := m.Drain().Refused; m.held != MaxHeld || refused != stations/2 {
		t.Errorf("%d bytes held, %d packets refused", m.held, refused)
	}

	m = w.sites[0].machine
	for port := range uint16(MaxQueriesPerClient + 5) {
		m.Packet(w.now, Packet{Flow: flow(0, TCP, port), Kind: MidStream})
	}
	if out := m.Drain(); len(out.Look) != MaxQueriesPerClient || out.Refused != 5 || out.Greedy != flow(0, TCP, 0).Client {
		t.Errorf("%d queries, and %d packets of %s refused", len(out.Look), out.Refused, out.Greedy)
	}
}

// FuzzReceive checks that no message can crash a machine that is waiting for one.
func FuzzReceive(f *testing.F) {
	one := flow(0, TCP, 1)
	claims := pack([]Claim{{one, true}})[0]
	for _, m := range []Message{
		{Ask: &Ask{Client: one.Client, From: 9}},
		{Answer: &Answer{Client: one.Client, Serial: 1, Parts: 1, Claims: claims}},
		{Answer: &Answer{Client: one.Client, Serial: 1, Part: 65534, Parts: 65535}},
		{Query: &one},
		{Verdict: &Verdict{one, true}},
		{Disown: &Disown{one.Client, claims}},
		{Disown: &Disown{one.Client, claims[:3]}},
		{Answer: &Answer{Client: one.Client, Serial: 1, Parts: 1, Idle: true, Others: []addr.NodeID{1, 9}}},
		{Census: &Census{Serial: 1, After: one.Client, Met: 1}},
		{Roster: &Roster{Serial: 1, More: true}},
		{Resign: &Resign{1, []netip.Addr{one.Client, {}}}},
		{Noted: 1},
	} {
		f.Add(wire.Encode(m))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		message, err := Decode(data, addr.IPv4)
		if err != nil {
			return
		}
		w := newWorld(1, 2, false)
		s := w.sites[0]
		w.send(1, flow(0, UDP, 2), Opening)
		s.machine.serial = 0
		s.receive(one, MidStream, 0)
		s.step(func(m *Machine) { m.Receive(w.now, 2, message) })
		if w.run(2 * Patience); s.machine.held != 0 {
			t.Error("a packet is held for ever")
		}
	})
}
