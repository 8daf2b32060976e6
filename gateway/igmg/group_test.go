package igmg

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/memberlist"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

// network passes payloads among groups, except to or from the one that is cut off.
type network struct {
	mu     sync.Mutex
	groups map[addr.NodeID]*Group
	cut    addr.NodeID
}

func (n *network) start(t *testing.T, id addr.NodeID) *Group {
	g, err := Start(id, func(to addr.NodeID, channel wire.Channel, payload []byte) {
		if len(payload) > wire.MaxPayload {
			t.Errorf("a payload has %d bytes", len(payload))
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.groups[to] != nil && n.cut != id && n.cut != to && !n.groups[to].Deliver(id, channel, payload) {
			t.Error("a payload was called malformed")
		}
	}, func() {})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(g.Close)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.groups[id] = g
	return g
}

func (n *network) cutOff(id addr.NodeID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cut = id
}

func await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never came: " + what)
		}
	}
}

func TestMembersJoinDieAndReturn(t *testing.T) { synctest.Test(t, joinDieAndReturn) }

func joinDieAndReturn(t *testing.T) {
	t.Cleanup(func() { time.Sleep(time.Hour) }) // for memberlist's last timers
	n := &network{groups: map[addr.NodeID]*Group{}}
	a, b := n.start(t, 1), n.start(t, 2)
	together := func() bool {
		a.Join(2)
		b.Join(1)
		return a.list.NumMembers() == 2 && b.list.NumMembers() == 2 && !a.Dead(2) && !b.Dead(1)
	}
	await(t, "the join", together)
	n.cutOff(2)
	await(t, "the verdict", func() bool { return a.Dead(2) && b.Dead(1) })
	if a.Pardon(2); a.Dead(2) {
		t.Error("the pardon had no effect")
	}
	n.cutOff(0)
	await(t, "the return", together)
}

func TestAVerdictCountsOnlyWhileNothingArrives(t *testing.T) {
	g := (&network{groups: map[addr.NodeID]*Group{}}).start(t, 1)
	slow := &memberlist.Node{Name: addr.NodeID(2).String()}
	if (events{g}).NotifyLeave(slow); !g.Dead(2) {
		t.Error("a silent gateway is not dead")
	}
	if g.Deliver(2, wire.ChannelGossip, []byte{0xff}); g.Dead(2) {
		t.Error("a gateway that is heard stays dead")
	}
	if (events{g}).NotifyLeave(slow); g.Dead(2) {
		t.Error("a gateway that has just been heard is dead")
	}
}

func FuzzDeliverChunk(f *testing.F) {
	for _, seed := range [][]byte{{}, {0, 0, 0, 1, 0, 0, 'x'}, {0, 0, 0, 1, 1, 0}, {0, 0, 0, 1, 0, 255}, {0, 0, 0, 1, 2, 0}} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, chunk []byte) {
		transport := newTransport(1, func(addr.NodeID, wire.Channel, []byte) {})
		defer func() { _ = transport.Shutdown() }()
		transport.deliverChunk(2, chunk)
		if ok := transport.deliverChunk(2, chunk); len(transport.accepted) > 1 || !ok && len(transport.accepted) > 0 {
			t.Errorf("%d streams were opened", len(transport.accepted))
		}
	})
}
