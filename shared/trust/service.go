// Package trust keeps a running node in step with its mesh's policy. It fetches
// newer policies and their keys, shuts out revoked nodes, applies the mesh-wide
// settings, and relays the key requests of neighbours that lack the key.
//
// Each node floods one policy.Notice. Nothing else is sent until an offer differs
// from what a node holds, or a signer is out of reach and may have changed the key.
package trust

import (
	"log/slog"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/node/transport"
	"smesh/shared/trust/enrol"
	"smesh/shared/trust/identity"
	"smesh/shared/trust/membership"
	"smesh/shared/trust/policy"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

// Authority is what a gateway adds. Its methods run on the node's loop.
type Authority interface {
	// Admit judges a requester that is not revoked, and has a token or no proof of the key.
	Admit(now time.Time, a enrol.Applicant) enrol.Refusal
	// KeyOf returns the Curve25519 key of a node that has been a member.
	KeyOf(addr.NodeID) (policy.Bytes32, bool)
	// Merged follows each policy that came from another node.
	Merged(now time.Time)
}

// Node is what trust needs of its node.
type Node interface {
	NewTimer(func(time.Time)) *loop.Timer
	Every(time.Duration, func(time.Time))
	Restart()
	View() *linkstate.View
	ID() addr.NodeID
	IsReady() bool
	Neighbours() []linkstate.Hop
	Publish(wire.Record) bool
	Ban(addr.NodeID)
	Block(stations []addr.MAC)

	Send(to addr.NodeID, channel wire.Channel, payload []byte) bool
	Handle(wire.Channel, func(now time.Time, from addr.NodeID, payload []byte))
	SendUnsealed(to transport.LinkAddress, data []byte)
	HandleUnsealed(take func(time.Time, transport.LinkAddress, []byte) bool, otherKey func(time.Time, transport.LinkAddress))

	Count(counter string)
	Warn(name, text, remedy string)
	WarnFor(d time.Duration, name, text, remedy string)
	Report(name string, err error, remedy string)
	Clear(name string)
}

// Config is what a run begins with.
type Config struct {
	Settings config.Settings
	// Path is that of the node's own settings file.
	Path     string
	Role     config.Role
	Identity identity.Identity
	Keys     *seal.Keyring
	Log      *slog.Logger
}

// Service serves one run.
type Service struct {
	// Authority is nil on an agent.
	Authority Authority

	node    Node
	cfg     Config
	self    policy.Signer
	state   membership.Membership
	unsaved bool

	// trusted, offer and document follow from state.
	trusted  map[addr.NodeID]policy.Signer
	offer    policy.Offer
	document []byte

	notices  map[addr.NodeID]policy.Notice
	relay    relay
	requests requests
	rotation rotation
	settings settings
}

// Start returns the service for a node that runs with the membership's key. It
// must be the first to hear of each change, and be flushed at the end.
func Start(n Node, cfg Config, m membership.Membership) *Service {
	s := &Service{node: n, cfg: cfg, state: m, notices: map[addr.NodeID]policy.Notice{}}
	s.self = policy.Signer{Key: policy.Bytes32(cfg.Identity.Public()), Signing: policy.Bytes32(cfg.Identity.SigningKey()), Name: cfg.Settings.Name}
	s.startRelay()
	s.startRequests()
	s.rotation = rotation{sending: s.state.Key, timer: n.NewTimer(s.rotate)}
	s.settings = settings{prefix6: m.Prefix6(cfg.Settings), backbone: m.Backbone(cfg.Settings), timer: n.NewTimer(s.followSettings), overrides: config.Overrides(cfg.Path, cfg.Role)}
	s.enforce(time.Now())
	n.Every(saveRetry, func(time.Time) { s.Flush() })
	return s
}

// Changed follows the view.
func (s *Service) Changed(now time.Time, change linkstate.Change) {
	for _, id := range change.Nodes {
		old := s.notices[id].Offer
		delete(s.notices, id)
		if p := s.node.View().Peer(id); p != nil && id != s.node.ID() {
			if notice, err := wire.Decode[policy.Notice](p.Policy); err == nil {
				s.notices[id] = notice
			}
			s.rememberGateway(now, p)
		}
		if o, from := s.notices[id].Offer, s.requests.sources[id]; o != nil && from != nil && (old == nil || *old != *o) {
			from.pause = 0
		}
	}
	if len(change.Nodes) > 0 {
		s.rotate(now)
		s.sendRequests(now)
	}
}

// Membership returns the key and the policy in force.
func (s *Service) Membership() membership.Membership { return s.state }

// Self returns this node as a policy would list it.
func (s *Service) Self() policy.Signer { return s.self }

// Signs reports whether this node is a signer of an existing policy.
func (s *Service) Signs() bool {
	return s.trusts(s.node.ID()) && s.Authority != nil && s.state.Policy.Exists()
}

// HoldsKey reports whether a node has proved that it holds the current key.
func (s *Service) HoldsKey(id addr.NodeID) bool {
	return id == s.node.ID() || s.notices[id].Proof == policy.Prove(s.state.Key, id)
}

// Behind reports whether a reachable node offers a later policy than this node has.
func (s *Service) Behind() bool {
	for id, notice := range s.notices {
		if o := notice.Offer; o != nil && o.Version > s.state.Policy.Version && s.reaches(id) && !s.requests.took(id, o.Digest) {
			return true
		}
	}
	return false
}

// Issue signs a policy, stores it with the key that it names, and puts it in
// force. If it cannot be stored, nothing changes.
func (s *Service) Issue(now time.Time, p policy.Policy, key policy.Bytes32) error {
	next := s.state
	next.Key, next.Policy = key, policy.Merge(p, p)
	next.Signed = next.Policy.Sign(s.node.ID(), s.cfg.Identity.Signer())
	s.chooseSettings(&next)
	if err := next.Save(s.cfg.Settings.StateDir); err != nil {
		return err
	}
	s.adopt(now, next)
	return nil
}

// merge takes a verified policy from another node, and reports whether it was news.
func (s *Service) merge(now time.Time, p policy.Policy, grant enrol.Grant) bool {
	next := s.state.Merged(grant.Key, p, grant.Signed)
	if next.Policy.Digest() == s.state.Policy.Digest() && (s.Signs() || next.Signed.Digest() == s.offer.Digest) {
		return false
	}
	if _, signs := next.Policy.Signer(s.node.ID()); signs && s.Authority != nil {
		next.Signed = next.Policy.Sign(s.node.ID(), s.cfg.Identity.Signer())
	}
	s.chooseSettings(&next)
	// A revocation must not wait for a disk that is full.
	s.adopt(now, next)
	s.unsaved = true
	s.Flush()
	if s.Authority != nil {
		s.Authority.Merged(now)
	}
	return true
}

func (s *Service) adopt(now time.Time, next membership.Membership) {
	old := s.state
	s.state = next
	s.cfg.Log.Info("new policy", "version", next.Policy.Version, "key_epoch", next.Policy.Key.Number, "revoked", len(next.Policy.Revoked))
	if next.Key != old.Key {
		s.beginRotation(now, old.Key)
	}
	s.requests.reconsider()
	s.enforce(now)
}

func (s *Service) enforce(now time.Time) {
	p := s.state.Policy
	for _, id := range p.Revoked {
		s.node.Ban(id)
	}
	var blocked []addr.MAC
	for _, b := range p.Blocks.InForce() {
		blocked = append(blocked, b.MAC)
	}
	s.node.Block(blocked)
	s.trusted = map[addr.NodeID]policy.Signer{}
	for _, signer := range p.Trusted() {
		s.trusted[signer.ID()] = signer
	}
	notice := policy.Notice{Proof: policy.Prove(s.state.Key, s.node.ID()), Overrides: s.settings.overrides, Tunes: s.Tunes(s.node.ID())}
	if p.Exists() {
		s.offer = policy.Offer{Version: p.Version, Digest: s.state.Signed.Digest(), Key: s.self.Key}
		s.document, notice.Offer = wire.Encode(s.state.Signed), &s.offer
	}
	s.node.Publish(wire.Record{Policy: wire.Encode(notice)})
	s.settings.timer.SetBy(now)
}

// Flush stores what is not yet stored.
func (s *Service) Flush() {
	if s.unsaved {
		err := s.state.Save(s.cfg.Settings.StateDir)
		s.unsaved = err != nil
		s.node.Report("state", err, "make state_dir writable, with room to spare; the daemon keeps trying")
	}
}

func (s *Service) trusts(id addr.NodeID) bool {
	_, listed := s.trusted[id]
	return listed
}

func (s *Service) reaches(id addr.NodeID) bool {
	p := s.node.View().Peer(id)
	return p != nil && p.Reachable
}
