// Package directory keeps the claims of a large mesh out of the flood, so that a
// move is told at once only to the nodes that need it.
//
//   - A router tells its audience: its neighbours, its gateways, the other routers
//     with a claim on the client, and the nodes that have asked to follow the client.
//   - Its nearest gateway, the registrar, tells all gateways: soon of a new lease, and
//     of a mere move when there is time. So gateways know every lease.
//   - A router asks its registrar about a client that it does not know, and forgets
//     those that it has no use for.
//
// Whatever a node is told shows in its linkstate.View, just as flooded claims do.
//
// It is pure. After each batch of events the caller passes on the view's changes,
// and runs Tick and then Send, and both again when Send says.
package directory

import (
	"maps"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

const (
	// Large is the most nodes of a mesh that floods its claims. Up to there the flood
	// costs little more, and has each claim at each router before it is needed.
	Large = 16

	// overlap is how long the claims of the other way stay after a change between flood and directory.
	overlap = 5 * time.Second
)

// Output carries letters. They arrive once or not at all.
type Output interface {
	Post(to addr.NodeID, letter wire.Letter)
}

// Machine is one node's part of the directory. All of the node's claims go through it.
type Machine struct {
	links *linkstate.Machine
	view  *linkstate.View
	plan  addr.Plan
	out   Output

	// on says that the mesh uses the directory.
	on bool
	// startedAt is zero until the link state has started. overlapEnd is zero while there is no overlap.
	startedAt, overlapEnd, sweepAt time.Time
	former                         []wire.ClientFile

	files map[addr.MAC]*file
	// version is that of our latest notice, and revision counts the changes to all files.
	version  wire.Version
	revision uint64
	// unconfirmed holds when each client that we have taken should have been let go by its last router.
	unconfirmed map[addr.MAC]time.Time

	audience  audience
	wanted    map[addr.MAC]*interest
	questions questions
	mail      []*mailbox
	serial    uint16 // of the last letter
	wake      time.Time
}

// New returns a machine. Former is what Files returned in an earlier run, if that was kept.
func New(links *linkstate.Machine, plan addr.Plan, former []wire.ClientFile, out Output) *Machine {
	return &Machine{
		links: links, view: links.View(), plan: plan, former: former, out: out,
		files: map[addr.MAC]*file{}, unconfirmed: map[addr.MAC]time.Time{}, wanted: map[addr.MAC]*interest{},
		audience: audience{sessions: map[addr.NodeID]wire.Session{}}, questions: newQuestions(),
	}
}

// On reports whether the mesh uses the directory.
func (m *Machine) On() bool { return m.on }

// Partial reports that this node knows only some of the mesh's clients.
func (m *Machine) Partial() bool { return m.on && !m.isGateway() }

// Revision changes whenever Files would.
func (m *Machine) Revision() uint64 { return m.revision }

// Files returns what the next run needs. The caller may keep it.
func (m *Machine) Files() []wire.ClientFile {
	all := make([]wire.ClientFile, 0, len(m.files))
	for _, f := range m.files {
		all = append(all, f.told(m.self()))
	}
	return all
}

func (m *Machine) self() addr.NodeID { return m.view.Self().ID }

func (m *Machine) isGateway() bool { return m.view.Self().Gateway != nil }

// Objectors returns the nodes that make a mesh flood its claims though it is large, or has asked for the directory.
func Objectors(view *linkstate.View) (objectors []*linkstate.Peer, called bool) {
	nodes := 0
	for p := range view.Known() { // with those out of reach, so that a link that flaps changes nothing
		if !p.Address.IsValid() || view.Banned(p.ID) {
			continue
		}
		if nodes++; p.Directory == wire.DirectoryNever {
			objectors = append(objectors, p)
		}
		called = called || nodes > Large || p.Directory == wire.DirectoryAlways
	}
	return objectors, called
}

// Changed follows a change of the view.
func (m *Machine) Changed(now time.Time, change linkstate.Change) {
	if change.Topology || len(change.Nodes) > 0 {
		objectors, called := Objectors(m.view)
		gateways := m.view.Anycast()
		if on := called && len(objectors) == 0 && len(gateways) > 0; on != m.on {
			m.turn(now, on)
		}
		if m.startedAt.IsZero() {
			m.start(now)
		}
		if m.on {
			m.survey(now, gateways)
		}
	}
	for _, mac := range change.Clients {
		if m.on && m.wanted[mac] != nil {
			m.pursue(now, mac)
		}
	}
}

// start takes up the earlier run's files, so that the kernel's routes can stay.
func (m *Machine) start(now time.Time) {
	m.startedAt = now
	for _, f := range slices.DeleteFunc(m.former, func(f wire.ClientFile) bool { return !m.sound(f) }) {
		for _, n := range f.Notices {
			switch {
			case !n.Live():
			case n.Router == m.self() && m.view.Self().Mode != wire.NoAccess:
				m.Publish(now, n.Client)
			case n.Router != m.self() && m.view.Peer(n.Router) != nil:
				m.put(now, m.open(n.Client.MAC), claim{Notice: n})
			}
		}
	}
	if m.former = nil; len(m.files) > 0 {
		m.overlapEnd = now.Add(overlap)
	}
}

// turn changes between flood and directory, and publishes our claims anew.
func (m *Machine) turn(now time.Time, on bool) {
	m.on, m.overlapEnd, m.mail = on, now.Add(overlap), nil
	m.audience.reset()
	clear(m.unconfirmed)
	var own []*wire.Client
	for _, mac := range sorted.From(m.view.Clients(), addr.MAC.Compare) {
		for _, c := range m.view.Claims(mac) {
			if c.Router == m.view.Self() {
				own = append(own, c.Client)
			}
		}
	}
	if !on { // what is left of an overlap has been replaced in the views, and must be written again
		m.links.WithdrawAll()
	}
	for _, client := range own {
		m.Publish(now, client)
	}
}

func (m *Machine) endOverlap() {
	if m.overlapEnd = (time.Time{}); m.on {
		m.links.WithdrawAll()
		return
	}
	for _, f := range m.files {
		m.discard(f)
	}
	clear(m.wanted)
}

// Receive takes a letter. While the mesh floods it is ignored, so that it comes again once both ends agree.
func (m *Machine) Receive(now time.Time, from addr.NodeID, letter wire.Letter) {
	if p := m.view.Peer(from); !m.on || p == nil || !p.Reachable {
		return
	}
	m.mailbox(from).received(now, letter)
	for _, f := range letter.Files {
		if m.sound(f) {
			m.merge(now, from, f, letter.Register)
		}
	}
	for _, mac := range letter.Follow {
		m.addFollower(now, from, mac)
	}
	if letter.Ask != nil {
		m.answer(now, from, *letter.Ask)
	}
	if letter.Answers != nil {
		m.questions.heardAt = now
		m.answered(now, *letter.Answers)
	}
}

// Tick does what is due, and may change the view.
func (m *Machine) Tick(now time.Time) {
	m.wake = now.Add(time.Hour)
	if !m.overlapEnd.IsZero() && m.due(now, m.overlapEnd) {
		m.endOverlap()
	}
	for _, mac := range inOrder(m.unconfirmed) {
		if m.due(now, m.unconfirmed[mac]) {
			m.widen(now, mac)
		}
	}
	m.giveUpQuestions(now)
	if m.on && m.due(now, m.sweepAt) {
		m.sweep(now)
	}
}

// inOrder keeps a seeded simulation the same from run to run.
func inOrder[V any](m map[addr.MAC]V) []addr.MAC {
	if len(m) == 0 {
		return nil
	}
	return sorted.From(maps.Keys(m), addr.MAC.Compare)
}

// due reports whether at has come, and if not makes sure of a Tick by then.
func (m *Machine) due(now, at time.Time) bool {
	if now.Before(at) && at.Before(m.wake) {
		m.wake = at
	}
	return !now.Before(at)
}
