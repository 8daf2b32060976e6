package authority

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"smesh/shared/node/control"
	"smesh/shared/node/loop"
	"smesh/shared/trust"
	"smesh/shared/trust/enrol"
	"smesh/shared/trust/identity"
	"smesh/shared/trust/policy"
)

// draft returns the next version of the policy, or the first. That one trusts
// every gateway that has been seen with the mesh key.
func (s *service) draft() (policy.Policy, error) {
	m := s.trust.Membership()
	p := m.Policy
	switch {
	case !p.Exists():
		p = policy.Merge(p, policy.Policy{Signers: []policy.Signer{s.trust.Self()}})
		p.Key = policy.Epoch{Fingerprint: policy.Fingerprint(m.Key)}
	case !s.trust.Signs():
		var names []string
		for _, signer := range p.Trusted() {
			names = append(names, signer.Name)
		}
		return p, fmt.Errorf("this gateway may not change the mesh: do it on %s, or there run `smesh-gateway trust %s` first",
			strings.Join(names, " or "), s.node.ID())
	}
	p.Version++
	return p, nil
}

// drafted gives an edit the draft to work on.
func drafted[Args any](s *service, edit func(time.Time, policy.Policy, Args) (Outcome, error)) func(time.Time, Args) (Outcome, error) {
	return func(now time.Time, args Args) (Outcome, error) {
		p, err := s.draft()
		if err != nil {
			return Outcome{}, err
		}
		return edit(now, p, args)
	}
}

func (s *service) issue(now time.Time, p policy.Policy) error {
	return s.trust.Issue(now, p, s.trust.Membership().Key)
}

func (s *service) issueWithNewKey(now time.Time, p policy.Policy) error {
	// Whoever is to follow must be on record before the key changes.
	if s.unsaved {
		if err := s.save(s.roster); err != nil {
			return err
		}
	}
	key := policy.Bytes32(identity.RandomKey())
	return s.trust.Issue(now, p.Rotated(key), key)
}

func (s *service) invite(now time.Time, r InviteRequest) (Invitation, error) {
	if r.Count < 1 || r.Count > maxTokens {
		return Invitation{}, fmt.Errorf("--count is %d; expected 1 to %d", r.Count, maxTokens)
	}
	if r.Expires <= 0 {
		return Invitation{}, fmt.Errorf("--expires is %v; expected how long the token lasts, like 1h", r.Expires)
	}
	p, err := s.draft()
	if err == nil && !s.trust.Signs() {
		err = s.issue(now, p)
	}
	if err != nil {
		return Invitation{}, err
	}
	next, result := s.roster.clone(), Invitation{Expires: now.Add(r.Expires)}
	if !next.makeRoomForTokens(now, r.Count) {
		return Invitation{}, fmt.Errorf("%d tokens are open, and the limit is %d: use them, or wait until they expire", len(next.Tokens), maxTokens)
	}
	var backbone string
	if !r.Plain {
		if backbone, err = s.backboneForToken(); err != nil {
			return Invitation{}, err
		}
	}
	for range r.Count {
		token := enrol.NewToken(s.trust.Self().Key)
		token.Backbone = backbone
		next.Tokens[token.Secret.Hash()] = invitation{Expires: result.Expires}
		result.Tokens = append(result.Tokens, token.String())
	}
	return result, s.save(next)
}

func (s *service) revoke(now time.Time, p policy.Policy, name string) (Outcome, error) {
	m, err := find(s.members(), name)
	switch {
	case err != nil:
		return Outcome{}, err
	case m.ID == s.node.ID():
		return Outcome{}, errors.New("a gateway cannot revoke itself: do it on another gateway")
	case m.Revoked:
		return s.outcome(m, false), nil
	case len(p.Revoked) >= policy.MaxRevoked:
		return Outcome{}, fmt.Errorf("%d nodes are revoked, which is the limit: give the others a new key file from `smesh-gateway keygen`", len(p.Revoked))
	}
	p.Revoked = append(slices.Clone(p.Revoked), m.ID)
	err = s.issueWithNewKey(now, p)
	return s.outcome(m, true), err
}

func (s *service) rotate(now time.Time, p policy.Policy, _ control.None) (Outcome, error) {
	err := s.issueWithNewKey(now, p)
	return s.outcome(Member{}, true), err
}

func (s *service) addSigner(now time.Time, p policy.Policy, name string) (Outcome, error) {
	m, err := find(s.members(), name)
	if err != nil {
		return Outcome{}, err
	}
	signer, isGateway := trust.SignerOf(s.node.View().Peer(m.ID))
	switch {
	case m.Revoked:
		return Outcome{}, fmt.Errorf("%s is revoked: it must join again as a new node", m.Name)
	case m.Signer:
		return s.outcome(m, false), nil
	case !m.Reachable:
		return Outcome{}, fmt.Errorf("%s is out of reach, so its signing key is unknown: start it first", m.Name)
	case !isGateway:
		return Outcome{}, fmt.Errorf("%s is not a gateway, and only gateways sign", m.Name)
	case len(p.Signers) >= policy.MaxSigners:
		return Outcome{}, fmt.Errorf("the policy lists %d signers, which is the limit", len(p.Signers))
	}
	p.Signers = append(slices.Clone(p.Signers), signer)
	err = s.issue(now, p)
	return s.outcome(m, true), err
}

// The requests on the control socket, each with its argument and result.
const (
	CommandInvite       control.Command = "invite"        // InviteRequest, Invitation
	CommandSetSettings  control.Command = "settings-set"  // []byte, Outcome
	CommandShowSettings control.Command = "settings-show" // policy.Settings
	CommandDiffSettings control.Command = "settings-diff" // []byte, []Alteration
	CommandPassphrase   control.Command = "passphrase"    // PassphraseRequest, Outcome
	CommandRevoke       control.Command = "revoke"        // a name or ID, Outcome
	CommandRotate       control.Command = "rotate"        // Outcome
	CommandTrust        control.Command = "trust"         // a name or ID, Outcome
	CommandBlock        control.Command = "block"         // a MAC, an address or a name, Outcome
	CommandUnblock      control.Command = "unblock"       // likewise
	CommandBlocked      control.Command = "blocked"       // []policy.Block
	CommandMembers      control.Command = "members"       // []Member
)

// InviteRequest asks for tokens.
type InviteRequest struct {
	Count   int           `json:"count"`
	Expires time.Duration `json:"expires"`
	// Plain leaves the backbone's settings out of them.
	Plain bool `json:"plain,omitempty"`
}

// Invitation holds new tokens.
type Invitation struct {
	Tokens  []string  `json:"tokens"`
	Expires time.Time `json:"expires"`
}

// Outcome is the policy after an edit.
type Outcome struct {
	Changed  bool   `json:"changed"`
	Version  uint64 `json:"version"`
	KeyEpoch uint64 `json:"key_epoch"`
	// Node is the one that the edit was about, if any.
	Node Member `json:"node,omitzero"`
	// Client is the like for a block, and TooOld names the nodes that cannot keep it.
	Client policy.Block `json:"client,omitzero"`
	TooOld []string     `json:"too_old,omitempty"`
}

const (
	// A gateway that has just started may be about to learn of a policy, or of other
	// gateways, so its first policy waits this long. So does an edit for a later
	// policy on its way, and no longer, or a false offer could prevent a revocation.
	settleTime = time.Second
	behindTime = 5 * time.Second
	editPoll   = 50 * time.Millisecond
)

var errBehind = errors.New("this gateway is still learning the mesh's policy: try again, and see `status` if this lasts")

func (s *service) outcome(about Member, changed bool) Outcome {
	p := s.trust.Membership().Policy
	return Outcome{Changed: changed, Version: p.Version, KeyEpoch: p.Key.Number, Node: about}
}

func (s *service) handleCommands() {
	started := time.Now()
	current := func(asked time.Time) bool {
		if s.trust.Membership().Policy.Exists() {
			return s.node.IsReady() && (!s.trust.Behind() || time.Since(asked) >= settleTime)
		}
		return s.node.IsReady() && !s.trust.Behind() && time.Since(started) >= settleTime
	}
	always := func(time.Time) bool { return true }
	handle(s, CommandInvite, current, s.invite)
	handle(s, CommandSetSettings, current, drafted(s, s.setSettings))
	handle(s, CommandPassphrase, current, drafted(s, s.setPassphrase))
	handle(s, CommandRevoke, current, drafted(s, s.revoke))
	handle(s, CommandTrust, current, drafted(s, s.addSigner))
	handle(s, CommandRotate, current, drafted(s, s.rotate))
	handle(s, CommandBlock, current, drafted(s, s.block))
	handle(s, CommandUnblock, current, drafted(s, s.unblock))
	handle(s, CommandBlocked, always, s.blocked)
	handle(s, CommandMembers, always, func(time.Time, control.None) ([]Member, error) { return s.members(), nil })
	handle(s, CommandDiffSettings, current, s.diffSettings)
	handle(s, CommandShowSettings, always, s.showSettings)
}

// handle answers a command on the loop, once ready allows it.
func handle[Args, Result any](s *service, command control.Command, ready func(asked time.Time) bool, do func(time.Time, Args) (Result, error)) {
	type answer struct {
		result Result
		err    error
		done   bool
	}
	control.Handle(s.commands, command, func(args Args) (Result, error) {
		for asked := time.Now(); ; time.Sleep(editPoll) {
			a := loop.Ask(s.node, func(now time.Time) (a answer) {
				if a.done = ready(asked); a.done {
					a.result, a.err = do(now, args)
				}
				return a
			})
			switch {
			case a.done:
				return a.result, a.err
			case s.node.Context().Err() != nil:
				return a.result, errors.New("the daemon is stopping or restarting: try again")
			case time.Since(asked) > behindTime:
				return a.result, errBehind
			}
		}
	})
}
