package trust

import "time"

const (
	// A new key is accepted at once. It is used for sending when all reachable nodes
	// have it, or after switchAfter. The old one is refused retireAfter later, by
	// when those that were as slow have switched too. Both outlast a stall, and
	// have the time for spreading added.
	switchAfter = 3 * time.Second
	retireAfter = 3 * time.Second

	// restartAfter, with the time for spreading, lets others fetch new settings
	// while the routes that a new prefix would end still stand.
	restartAfter = time.Second
	// leaveAfter bounds the wait for all to have a new backbone's settings. Whoever misses them scans.
	leaveAfter = 10 * time.Second

	// maxWait keeps a node that claims to be far from prolonging an old key's life.
	maxWait = 4 * time.Second
)

// None of these awaits another node's answer, so none follows a round trip.
const (
	// settingsRetry spaces the tries of settings that clash with the node's own file.
	settingsRetry = 5 * time.Second
	// saveRetry also gathers the gateways of a starting mesh into one write.
	saveRetry = time.Second

	// The pause between fruitless key requests to one node doubles up to maxPause.
	maxPause = 5 * time.Second
	// refusalMemory is how long a refusal is shown as a warning.
	refusalMemory = time.Minute
)

// spreading is how long the farthest member may need for a new policy: the
// flood of an offer, a handshake, and the policy itself.
func (s *Service) spreading() time.Duration { return 3 * s.longestWait() }

func (s *Service) longestWait() time.Duration {
	var longest time.Duration
	for p := range s.node.View().Reachable() {
		if !s.state.Policy.Revokes(p.ID) {
			longest = max(longest, p.Wait())
		}
	}
	return min(longest, maxWait)
}
