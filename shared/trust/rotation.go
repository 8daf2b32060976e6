package trust

import (
	"time"

	"smesh/shared/node/loop"
	"smesh/shared/trust/policy"
	"smesh/shared/wire/seal"
)

// rotation is the move from one mesh key to the next, during which both are accepted.
type rotation struct {
	sending  policy.Bytes32
	retiring []seal.Key
	// at is when the present step ends.
	began, at time.Time
	timer     *loop.Timer
}

func (r *rotation) underWay() bool { return len(r.retiring) > 0 }

func (s *Service) beginRotation(now time.Time, old policy.Bytes32) {
	r := &s.rotation
	if r.sending == old {
		r.began, r.at = now, now
	}
	r.retiring = append(r.retiring, old)
	s.cfg.Keys.Use(r.sending, append([]seal.Key{s.state.Key}, r.retiring...)...)
	r.timer.Set(now)
}

func (s *Service) rotate(now time.Time) {
	r, key := &s.rotation, s.state.Key
	// A link that has just come up tells its round trip only later.
	if at := r.began.Add(switchAfter); r.sending != key && at.Add(s.spreading()).After(r.at) {
		r.at = at.Add(s.spreading())
	}
	switch due := !now.Before(r.at); {
	case !r.underWay():
		return
	case r.sending != key && (due || s.allHoldKey()):
		lag := s.spreading()
		if s.allHoldKey() {
			lag = s.longestWait() // the others have only to hear so
		}
		r.sending, r.at = key, now.Add(retireAfter+lag)
		s.cfg.Keys.Use(key, r.retiring...)
	case due:
		r.retiring = nil
		s.cfg.Keys.Use(key)
		s.node.Count("key_rotations")
		s.cfg.Log.Info("the old mesh key is no longer accepted", "key_epoch", s.state.Policy.Key.Number)
		return
	}
	r.timer.Set(r.at)
}

func (s *Service) allHoldKey() bool {
	for p := range s.node.View().Reachable() {
		if !s.HoldsKey(p.ID) && !s.state.Policy.Revokes(p.ID) {
			return false
		}
	}
	return true
}
