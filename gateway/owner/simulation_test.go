package owner

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"smesh/shared/addr"
)

// The invariants.
var (
	errSettledTwice = errors.New("two gateways have a client settled")
	errWrongSource  = errors.New("a flow changed its gateway")
	errOwners       = errors.New("a flow did not settle on one owner")
	errUndelivered  = errors.New("a flow does not reach its owner")
	errBroken       = errors.New("a connection with a live owner was reset")
)

const simulatedClients = 3

// walk is one seeded run: clients open flows and move among gateways, on a
// network that loses, delays, duplicates and reorders messages.
type walk struct {
	*world
	at    [simulatedClients]*site
	flows []Flow
	// faults adds crashes and partitions, after which only the end state counts.
	faults bool
	// doubt is set once a gateway has gone on without an answer.
	doubt    bool
	violated error
	// pace stretches the walk, and the waits at its end.
	pace int
}

func newWalk(seed uint64, faults bool) *walk {
	k := &walk{world: newWorld(seed, 2+int(seed%3), seed%4 == 3), faults: faults, pace: 1}
	k.family = addr.Family(seed / 12 % 2)
	k.loss, k.duplicates, k.delay = 0.1, 0.1, 30*time.Millisecond
	for i := range k.at {
		k.at[i] = k.anySite()
	}
	k.watch = func() {
		for _, s := range k.sites {
			k.doubt = k.doubt || slices.Contains(slices.Collect(maps.Values(s.silent)), true)
		}
		if !k.faults && !k.doubt && k.violated == nil {
			k.violated = k.checkSettled()
		}
	}
	return k
}

func (k *walk) anySite() *site { return k.sites[k.random.IntN(len(k.sites))] }

// flow is in the walk's family. In IPv6 a client has several addresses.
func (k *walk) flow(client int, protocol Protocol, port uint16, host byte) Flow {
	f := flow(byte(client), protocol, port)
	f.Remote = netip.AddrFrom4([4]byte{203, 0, 113, host})
	if k.family == addr.IPv6 {
		f.Client, f.Remote = netip.AddrFrom16([16]byte{0xfd, 2: byte(client), 15: byte(port % 3)}), netip.AddrFrom16([16]byte{0x20, 15: host})
	}
	return f
}

func (k *walk) transmit(f Flow, first bool) {
	kind := Opening
	if f.Protocol == TCP && !first {
		kind = MidStream
	}
	to := k.at[f.Client.AsSlice()[2]]
	k.after(k.upTo(k.delay), func() { to.receive(f, kind, 0) })
}

func (k *walk) act() {
	switch n := k.random.IntN(100); {
	case n < 15:
		i, to := k.random.IntN(len(k.at)), k.anySite()
		k.move(k.flow(i, UDP, 0, 0).Client, k.at[i], to)
		k.at[i] = to
	case n < 30:
		f := k.flow(k.random.IntN(len(k.at)), []Protocol{TCP, UDP, ICMPOf(k.family), 47}[n%4], uint16(len(k.flows)+1), byte(k.random.IntN(20)))
		k.flows = append(k.flows, f)
		k.transmit(f, true)
	case n < 32 && k.faults:
		s := k.anySite()
		s.machine = nil
		k.after(k.upTo(2*time.Second), func() { s.start(); k.announce() })
	case n < 35 && k.faults:
		k.anySite().island = k.random.IntN(2)
		k.announce()
	case len(k.flows) > 0:
		// TCP sends nothing in mid-stream before its SYN has been answered.
		if f := k.flows[k.random.IntN(len(k.flows))]; f.Protocol != TCP || len(k.exits[f]) > 0 {
			k.transmit(f, false)
		}
	}
}

func (k *walk) play() error {
	for range 400 {
		k.act()
		k.run(k.upTo(time.Duration(k.pace) * 60 * time.Millisecond))
	}
	for _, s := range k.sites {
		s.island = 0
	}
	k.announce()
	k.run(time.Duration(k.pace) * 2 * Grace)
	if !k.faults && !k.doubt {
		k.violated = errors.Join(k.violated, k.checkHistory())
	}
	// A gateway that crashes forgets which claims it had yet to check. The next
	// ask finds them, and any new flow to a new host starts one.
	for i := range k.at {
		k.transmit(k.flow(i, UDP, 0, 99), true)
	}
	for range 3 {
		for _, f := range k.flows {
			k.transmit(f, len(k.owners(f)) == 0)
		}
		k.run(time.Duration(k.pace) * Grace)
	}
	return errors.Join(k.violated, k.checkSettled(), k.checkOwners())
}

func (k *walk) checkSettled() error {
	for i := range k.at {
		client, count := k.flow(i, TCP, 0, 0).Client, 0
		for _, s := range k.sites {
			if s.settled[client] {
				count++
			}
		}
		if count > 1 {
			return fmt.Errorf("%w: %s", errSettledTwice, client)
		}
	}
	return nil
}

func (k *walk) checkHistory() error {
	for _, f := range k.flows {
		if len(slices.Compact(slices.Clone(k.exits[f]))) > 1 {
			return fmt.Errorf("%w: %v", errWrongSource, f)
		}
		if k.resets[f] > 0 {
			return fmt.Errorf("%w: %v", errBroken, f)
		}
	}
	return nil
}

func (k *walk) checkOwners() error {
	clear(k.exits)
	for _, f := range k.flows {
		k.transmit(f, false)
	}
	k.run(time.Duration(k.pace) * Grace)
	for _, f := range k.flows {
		if owners := k.owners(f); len(owners) != 1 {
			return fmt.Errorf("%w: %v is at %v", errOwners, f, owners)
		}
		if len(k.exits[f]) != 1 {
			return fmt.Errorf("%w: %v", errUndelivered, f)
		}
	}
	return nil
}

const seeds = 150

func TestFlowsKeepTheirOwnerOnABadNetwork(t *testing.T) {
	t.Parallel()
	doubted := 0
	for seed := range uint64(seeds) {
		k := newWalk(seed, false)
		if err := k.play(); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
		if k.doubt {
			doubted++
		}
	}
	if doubted > seeds/4 {
		t.Errorf("%d of %d runs had a timeout, which excuses them from the strict checks", doubted, seeds)
	}
}

func TestFlowsSettleAfterCrashesAndPartitions(t *testing.T) {
	t.Parallel()
	for seed := range uint64(seeds) {
		if err := newWalk(seed, true).play(); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}

func TestEachCheckFailsWhenItsRuleIsBroken(t *testing.T) {
	for name, c := range map[string]struct {
		want   error
		faults bool
		tamper func(*Message)
		mangle func(*Output)
	}{
		"a gateway that is asked keeps the client settled": {want: errSettledTwice, mangle: func(o *Output) {
			maps.DeleteFunc(o.Settled, func(_ netip.Addr, settled bool) bool { return !settled })
		}},
		"a busy gateway answers at once": {want: errSettledTwice, tamper: func(m *Message) {
			if m.Answer != nil && m.Answer.Parts == 0 {
				m.Answer.Parts = 1
			}
		}},
		"answers list nothing": {want: errWrongSource, tamper: func(m *Message) {
			if m.Answer != nil {
				m.Answer.Claims = nil
			}
		}},
		"queries are not believed": {want: errBroken, tamper: func(m *Message) {
			if m.Verdict != nil {
				m.Verdict.Owned = false
			}
			if a := m.Answer; a != nil {
				a.Claims = pack(slices.DeleteFunc(unpack(a.Client, a.Claims), func(c Claim) bool { return c.Protocol == TCP }))[0]
			}
		}},
		"the loser of a double claim keeps it": {want: errOwners, faults: true, mangle: func(o *Output) { o.Forget = nil }},
		"held packets are not released":        {want: errUndelivered, mangle: func(o *Output) { o.Release, o.Forward = nil, nil }},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(seeds) {
				k := newWalk(seed, c.faults)
				if k.tamper, k.mangle = c.tamper, c.mangle; errors.Is(k.play(), c.want) {
					return
				}
			}
			t.Errorf("no run reported %q", c.want)
		})
	}
}
