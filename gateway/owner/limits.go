package owner

import "time"

const (
	// Patience is how long a client's packets wait for a silent gateway. It is
	// the paper's timeout for UDP.
	Patience = 500 * time.Millisecond
	// maxPatience bounds the wait for a gateway that keeps saying it is busy.
	maxPatience = 3 * time.Second
	// QueryTimeout is the paper's timeout for TCP.
	QueryTimeout = 3 * time.Second
	// Grace is how long an unreachable gateway keeps its flows.
	Grace = 3 * time.Second
	// Linger is how long forwarding outlives the client's move to another
	// gateway, for the packets still on their way here.
	Linger = 2 * time.Second
	// Refresh spaces the asks that weed out forwarded flows that have ended.
	Refresh = 30 * time.Second

	retry     = 80 * time.Millisecond
	slowRetry = 250 * time.Millisecond
	// dwell lets released packets reach connection tracking before the client
	// is given up, so that the next answer lists their flows.
	dwell = 10 * time.Millisecond
	// fresh is the age up to which an answer can decide a double claim, and can
	// be sent again without another listing.
	fresh = time.Second
)

// Limits, past which the newcomer is refused.
const (
	MaxClients          = 1 << 16
	MaxHeldPerClient    = 2 << 20 // bytes
	MaxHeld             = 32 << 20
	MaxQueriesPerClient = 1024

	// maxScouts bounds the flows that are queried in one round.
	maxScouts = 16
	// heldOverhead is charged for each held packet on top of its bytes.
	heldOverhead = 128
)
