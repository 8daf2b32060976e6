package authority

import (
	"fmt"
	"strings"
	"time"

	"smesh/shared/trust"
	"smesh/shared/trust/policy"
)

// signerLostAfter is how long a signer may be out of reach and still count, as over a reboot.
const signerLostAfter = 10 * time.Minute

// countSigners warns while the loss of one gateway would leave nobody who can change the mesh.
func (s *service) countSigners(now time.Time) {
	p := s.trust.Membership().Policy
	var present, lost []string
	for _, signer := range p.Trusted() {
		if s.absence(now, signer) < signerLostAfter {
			present = append(present, signer.Name)
		} else {
			lost = append(lost, signer.Name)
		}
	}
	switch {
	case !p.Exists() || len(present) > 1:
		s.node.Clear("signers")
	case len(present) == 0:
		s.node.Warn("signers", "no signer is in reach, so nobody can invite, revoke or change settings",
			fmt.Sprintf("start %s, or restore its backup on another machine with `smesh-gateway restore FILE`", strings.Join(lost, " or ")))
	default:
		only := present[0] + " is the only signer"
		if len(lost) > 0 {
			only += " in reach"
		}
		s.node.Warn("signers", only+": if it is lost, nobody can invite, revoke or change settings",
			fmt.Sprintf("on %s, %s; and keep a copy of what `smesh-gateway backup FILE` writes there", present[0], s.secondSigner(p)))
	}
}

func (s *service) absence(now time.Time, signer policy.Signer) time.Duration {
	switch peer := s.node.View().Peer(signer.ID()); {
	case peer == nil:
		return now.Sub(s.started)
	case peer.Reachable:
		return 0
	default:
		return now.Sub(peer.Since)
	}
}

// secondSigner says how to get one.
func (s *service) secondSigner(p policy.Policy) string {
	for peer := range s.node.View().Reachable() {
		_, signs := p.Signer(peer.ID)
		if _, isGateway := trust.SignerOf(peer); isGateway && !signs {
			return fmt.Sprintf("run `smesh-gateway trust %s` to make %s a signer too", peer.ID, peer.Name)
		}
	}
	return "run `smesh-gateway trust NAME` once there is a second gateway"
}
