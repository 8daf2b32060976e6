package trust

import "time"

const (
	// A new key is accepted at once. It is used for sending when all reachable nodes
	// have it, or after switchAfter. The old one is refused retireAfter later, by
	// when those that were as slow have switched too.
	switchAfter = 2 * time.Second
	retireAfter = 2 * time.Second

	// restartAfter lets others fetch new settings while the routes that a new
	// prefix would end still stand.
	restartAfter = time.Second
	// settingsRetry spaces the tries of settings that clash with the node's own file.
	settingsRetry = 5 * time.Second
	// saveRetry also gathers the gateways of a starting mesh into one write.
	saveRetry = time.Second

	// The pause between fruitless calls to one node doubles up to maxPause.
	maxPause = 5 * time.Second
	// refusalMemory is how long a refusal is shown as a warning.
	refusalMemory = time.Minute

	hookTime  = 30 * time.Second
	hookRetry = 30 * time.Second
)
