// Package authority is a gateway's power over the mesh: it invites and revokes
// nodes, rotates the mesh key and signs the mesh-wide settings.
package authority

import (
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/node/control"
	"smesh/shared/node/loop"
	"smesh/shared/store"
	"smesh/shared/trust"
	"smesh/shared/trust/enrol"
	"smesh/shared/trust/policy"
)

// upkeepEvery also gathers the nodes of a starting mesh into few writes.
const upkeepEvery = time.Second

// Node is what the authority needs of its node.
type Node interface {
	loop.Doer
	Every(time.Duration, func(time.Time))
	OnChange(func(time.Time, linkstate.Change))
	OnClose(func())
	View() *linkstate.View
	ID() addr.NodeID
	IsReady() bool
	Count(counter string)
	Warn(name, text, remedy string)
	Report(name string, err error, remedy string)
	Clear(name string)
}

type service struct {
	node     Node
	commands *control.Server
	log      *slog.Logger
	stateDir string
	trust    *trust.Service
	roster   roster
	unsaved  bool
	started  time.Time
	// complaints spaces the log lines about tokens, which anyone can cause.
	complaints *rate.Limiter
}

// Start makes a gateway an authority.
func Start(n Node, t *trust.Service, commands *control.Server, stateDir string, log *slog.Logger) (err error) {
	s := &service{node: n, trust: t, commands: commands, stateDir: stateDir, log: log, started: time.Now(), complaints: rate.NewLimiter(rate.Every(10*time.Second), 10)}
	if s.roster, err = loadRoster(stateDir, t.Membership().Origin); err != nil {
		return err
	}
	t.Authority = s
	n.Every(upkeepEvery, func(now time.Time) {
		s.flush()
		s.replaceExposedKey(now)
		s.countSigners(now)
	})
	n.OnChange(func(_ time.Time, change linkstate.Change) {
		for _, id := range change.Nodes {
			s.enlist(n.View().Peer(id))
		}
	})
	n.OnClose(s.flush)
	s.handleCommands()
	return nil
}

// enlist asks for proof of the current key, which a revoked node cannot give for
// an identity that it makes up while the old key is still accepted.
func (s *service) enlist(p *linkstate.Peer) {
	if p == nil || addr.IDOf(p.Key[:]) != p.ID {
		return
	}
	m := member{policy.Bytes32(p.Key), p.Name}
	switch {
	case s.roster.Members[p.ID] == m || !s.trust.HoldsKey(p.ID):
	case s.roster.hasRoomFor(p.ID):
		s.roster.Members[p.ID], s.unsaved = m, true
	default:
		s.node.Count("roster_refused")
		s.node.Warn("roster-full", fmt.Sprintf("the roster holds %d nodes, and further ones would miss a new key", maxMembers),
			"with all nodes running, stop this daemon and remove "+rosterPath(s.stateDir))
	}
}

func (s *service) Merged(now time.Time) {
	for p := range s.node.View().Known() { // some had the new key before us
		s.enlist(p)
	}
	s.replaceExposedKey(now)
}

// replaceExposedKey follows two revocations at once, each of whose keys the other's victim may have.
func (s *service) replaceExposedKey(now time.Time) {
	if p := s.trust.Membership().Policy; s.trust.Signs() && p.Exposed() {
		p.Version++
		if err := s.issueWithNewKey(now, p); err != nil && s.complaints.AllowN(now, 1) {
			s.log.Error("a revoked node may know the mesh key, and no new one can be stored", "error", err)
		}
	}
}

func (s *service) KeyOf(id addr.NodeID) (policy.Bytes32, bool) {
	m, ok := s.roster.Members[id]
	return m.Key, ok
}

func (s *service) Admit(now time.Time, a enrol.Applicant) enrol.Refusal {
	id := addr.IDOf(a.Key[:])
	if a.Secret == (enrol.Secret{}) {
		if key, listed := s.KeyOf(id); !listed || key != a.Key {
			return enrol.Stranger
		}
		return 0
	}
	next := s.roster.clone()
	refusal := next.redeem(now, a)
	var err error
	if refusal == 0 {
		if err = s.save(next); err == nil {
			s.node.Count("enrolled")
			s.log.Info("enrolled a node", "name", control.Plain(a.Name), "id", id)
			return 0
		}
		refusal = enrol.CannotStore
	}
	if s.complaints.AllowN(now, 1) {
		s.log.Warn("refused a token", "name", control.Plain(a.Name), "reason", refusal.Cause(), "error", err)
	}
	return refusal
}

// save takes a roster only once it is stored, so no crash lets a token work twice.
func (s *service) save(next roster) error {
	if err := store.Save(rosterPath(s.stateDir), next); err != nil {
		return err
	}
	s.roster, s.unsaved = next, false
	s.node.Clear("roster")
	return nil
}

func (s *service) flush() {
	if s.unsaved {
		s.node.Report("roster", s.save(s.roster), "make state_dir writable, with room to spare; the daemon keeps trying")
	}
}
