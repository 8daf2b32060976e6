package trust

import (
	"bytes"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/node/loop"
	"smesh/shared/trust/membership"
)

// settings tracks the way of the policy's settings into the running daemon.
type settings struct {
	// differ says that the settings in force are not those that this run began with.
	differ bool
	// prefix6 is the one that it began with. A node that came in with a later key learns another.
	prefix6 netip.Prefix
	// backbone is the one that it began with. It waits until leaveBy at most for others to leave that too.
	backbone  config.Backbone
	leaveBy   time.Time
	restartAt time.Time
	timer     *loop.Timer
	overrides []string
}

// Overrides reports whether a node has said that it sets a mesh-wide key for itself.
func (s *Service) Overrides(id addr.NodeID, key string) bool {
	if id == s.node.ID() {
		return slices.Contains(s.settings.overrides, key)
	}
	return slices.Contains(s.notices[id].Overrides, key)
}

// Tunes reports whether a node has said that it has a backbone.interface.
func (s *Service) Tunes(id addr.NodeID) bool {
	return s.notices[id].Tunes || id == s.node.ID() && s.cfg.Settings.Backbone.Interface != ""
}

// TrySettings returns what this node's settings would be over the given mesh-wide ones.
func (s *Service) TrySettings(meshWide []byte) (config.Settings, error) {
	return config.LoadOver(s.cfg.Path, s.cfg.Role, meshWide)
}

// chooseSettings puts the policy's settings in force, unless the daemon could not start with them.
func (s *Service) chooseSettings(m *membership.Membership) {
	text := m.Policy.Settings.Text
	if bytes.Equal(text, m.Settings) {
		s.node.Clear("settings")
		return
	}
	effective, err := s.TrySettings(text)
	if err != nil {
		s.node.Warn("settings", fmt.Sprintf("the mesh-wide settings of policy %d are not in force here: %s", m.Policy.Settings.Version, strings.ReplaceAll(err.Error(), "\n", "; ")),
			"change "+s.cfg.Path+" or the mesh-wide settings; the daemon keeps trying")
		return
	}
	s.node.Clear("settings")
	m.Settings = text
	s.settings.differ = !reflect.DeepEqual(effective, s.cfg.Settings)
	s.settings.restartAt = time.Now().Add(restartAfter + s.spreading())
	if m.Backbone(effective) != s.settings.backbone {
		s.settings.restartAt, s.settings.leaveBy = time.Now().Add(restartAfter), time.Now().Add(leaveAfter+s.spreading())
	}
}

// someoneLacksSettings reports whether a reachable node has yet to fetch those of the policy.
func (s *Service) someoneLacksSettings() bool {
	for id, notice := range s.notices {
		if s.reaches(id) && (notice.Offer == nil || notice.Offer.Version < s.state.Policy.Settings.Version) {
			return true
		}
	}
	return false
}

func (s *Service) followSettings(now time.Time) {
	inForce := func() bool { return bytes.Equal(s.state.Policy.Settings.Text, s.state.Settings) }
	if !inForce() {
		if s.chooseSettings(&s.state); inForce() {
			s.unsaved = true
		} else {
			s.settings.timer.SetBy(now.Add(settingsRetry))
		}
	}
	if !s.settings.differ && s.state.Prefix6(s.cfg.Settings) == s.settings.prefix6 && s.state.Backbone(s.cfg.Settings) == s.settings.backbone {
		return
	}
	// All hear of the last node's fetch at about the same time, and so retune together.
	if now.Before(s.settings.leaveBy) && s.someoneLacksSettings() {
		s.settings.restartAt = now.Add(restartAfter)
	}
	// The next run would know only what is stored, and only the newest key.
	if now.Before(s.settings.restartAt) || s.unsaved || s.rotation.underWay() {
		s.settings.timer.SetBy(now.Add(restartAfter / 4))
		return
	}
	s.cfg.Log.Info("restarting with new mesh-wide settings", "version", s.state.Policy.Settings.Version)
	s.node.Restart()
}
