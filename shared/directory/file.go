package directory

import (
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

const (
	// linger is how long a node keeps an ended claim, and a router a file that it has no use for.
	// Meanwhile the router tunnels on what still comes for the client.
	linger = 30 * time.Second
	// A router writes each claim again after refreshEvery. So a gateway that has
	// missed the end of one can drop it after staleAfter.
	refreshEvery = 30 * time.Minute
	staleAfter   = 4 * refreshEvery
	sweepEvery   = 5 * time.Second

	// maxNotices keeps a file within a letter.
	maxNotices = 4
	maxFiles   = 1 << 18
)

// file is what this node knows of one client.
type file struct {
	mac    addr.MAC
	claims []claim
	// source is the router that has promised to tell us of changes, and heardAt when it last did.
	source  addr.NodeID
	heardAt time.Time
	// followers holds until when each node that has asked is told of changes to our claim.
	followers map[addr.NodeID]time.Time
}

type claim struct {
	wire.Notice
	at time.Time
	// firsthand says that it came from its router, and registered that we are to pass it on to all gateways.
	firsthand, registered bool
}

func (f *file) of(router addr.NodeID) *claim {
	if at := slices.IndexFunc(f.claims, func(c claim) bool { return c.Router == router }); at >= 0 {
		return &f.claims[at]
	}
	return nil
}

func (f *file) held(by addr.NodeID) bool {
	c := f.of(by)
	return c != nil && c.Live()
}

func (f *file) leased() bool { return slices.ContainsFunc(f.claims, claim.Live) }

func (f *file) turn() (turn uint32) {
	for _, c := range f.claims {
		turn = max(turn, c.Client.Turn)
	}
	return turn
}

// told returns the file as others are told it: our own claim, the live ones, and the last that has ended.
func (f *file) told(self addr.NodeID) (told wire.ClientFile) {
	if own := f.of(self); own != nil {
		told.Notices = append(told.Notices, own.Notice)
	}
	var ended *claim
	for i, c := range slices.Backward(f.claims) {
		switch {
		case c.Router == self:
		case c.Live() && len(told.Notices) < maxNotices:
			told.Notices = append(told.Notices, c.Notice)
		case !c.Live() && ended == nil:
			ended = &f.claims[i]
		}
	}
	if ended != nil {
		told.Notices = append(told.Notices, ended.Notice)
	}
	return told
}

// sound reports that a file is about one client, and that there is room for it.
func (m *Machine) sound(f wire.ClientFile) bool {
	return len(f.Notices) > 0 && !slices.ContainsFunc(f.Notices, func(n wire.Notice) bool {
		return n.Client == nil || n.Client.MAC != f.Notices[0].Client.MAC || n.Live() && !m.plan.IsClient(n.Client.Address)
	}) && (len(m.files) < maxFiles || m.files[f.Notices[0].Client.MAC] != nil)
}

func (m *Machine) open(mac addr.MAC) *file {
	if m.files[mac] == nil {
		m.files[mac] = &file{mac: mac}
	}
	return m.files[mac]
}

// put replaces a router's claim, in the file and in the view.
func (m *Machine) put(now time.Time, f *file, c claim) {
	m.drop(f, func(old claim) bool { return old.Router == c.Router })
	c.at, f.heardAt = now, now
	if f.claims = append(f.claims, c); c.Live() {
		m.links.Hold(c.Router, c.Client)
	} else if f.source == c.Router {
		f.source = 0
	}
	m.revision++
}

func (m *Machine) drop(f *file, which func(claim) bool) {
	f.claims = slices.DeleteFunc(f.claims, func(c claim) bool {
		if !which(c) {
			return false
		}
		m.links.Release(c.Client)
		m.revision++
		return true
	})
}

func (m *Machine) discard(f *file) {
	m.drop(f, func(claim) bool { return true })
	delete(m.files, f.mac)
}

// sweep forgets what is old or of no use, and keeps up what is wanted.
func (m *Machine) sweep(now time.Time) {
	m.sweepAt = now.Add(sweepEvery)
	m.due(now, m.sweepAt)
	m.questions.forget(now)
	for _, mac := range inOrder(m.wanted) {
		if now.After(m.wanted[mac].until) {
			delete(m.wanted, mac)
		} else {
			m.pursue(now, mac)
		}
	}
	self := m.self()
	for _, f := range m.files {
		if own := f.of(self); own != nil && own.Live() && now.Sub(own.at) > refreshEvery {
			m.write(now, f, own.Client, false)
		}
		if len(f.claims) > 1 {
			m.endHandoff(now, f)
		}
		m.drop(f, func(c claim) bool {
			age := now.Sub(c.at)
			return age > staleAfter || age > linger && !c.Live() || m.view.Peer(c.Router) == nil
		})
		if len(f.claims) == 0 || now.Sub(f.heardAt) > linger && !m.keeps(f) {
			m.discard(f)
		}
	}
}

// endHandoff sees to it that two routers have a client only in passing. Those two
// remind each other, and other nodes take the earlier claim to have ended.
func (m *Machine) endHandoff(now time.Time, f *file) {
	lease, leased := m.view.Lease(f.mac)
	party := f.held(m.self())
	m.drop(f, func(c claim) bool {
		lasting := c.Live() && now.Sub(c.at) > sweepEvery
		if lasting && party {
			m.post(c.Router, prompt, f.mac)
		} else if lasting && leased && c.Client.Turn == lease.Turn && len(m.view.DataGroup(f.mac)) > 1 { // either may have given way
			m.post(c.Router, following, f.mac)
		}
		return lasting && !party && leased && c.Client.Turn < lease.Turn
	})
}

// keeps reports whether this node has a use for a file.
func (m *Machine) keeps(f *file) bool {
	return m.isGateway() || f.held(m.self()) || m.wanted[f.mac] != nil || slices.Contains(m.audience.neighbours, f.source)
}
