package meter

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"smesh/shared/addr"
)

const (
	// hello is the sequence number of the packets that set a call up.
	hello         = ^uint32(0)
	helloInterval = 20 * time.Millisecond
	// linger is how long a call that has ended waits for its last packets, beyond their latency.
	linger = 2 * LateAfter
	// stall is how long it waits if the very last is missing, which a busy machine may be holding.
	stall = time.Second
)

// CallOptions change a call from the default: G.711 in both directions.
type CallOptions struct {
	Direction Direction
	// Size is the UDP payload, at least 4 bytes; 160 when zero.
	Size int
	// Interval is 20 ms when zero. An outage is measured no finer than this.
	Interval time.Duration
	// Port is the far end's; any free one when zero.
	Port uint16
	// Follow makes the far end answer to wherever the last packet came from.
	// Otherwise it discards, as wrong, packets from any but the first source.
	Follow bool
}

// Call is a stream of numbered UDP packets in one direction or both.
type Call struct {
	options   CallOptions
	near, far *socket
	hangUp    context.CancelFunc
	senders   sync.WaitGroup
	receivers sync.WaitGroup
	stopped   sync.Once
	answered  chan struct{}
	// setUp is how long the first round trip took.
	setUp time.Duration

	mu       sync.Mutex
	up, down Trace
	// source is the caller, as the far end sees it.
	source netip.AddrPort
}

// StartCall returns once a packet has been there and back. The context limits
// only that wait; the call lasts until Stop.
func StartCall(ctx context.Context, from Caller, to Host, options CallOptions) (*Call, error) {
	options.Size = max(cmp.Or(options.Size, 160), 4)
	options.Interval = cmp.Or(options.Interval, 20*time.Millisecond)
	far, err := listen(to, netip.AddrPortFrom(to.Addr(), options.Port))
	if err != nil {
		return nil, err
	}
	near, err := listen(from, netip.AddrPortFrom(addr.FamilyOf(to.Addr()).Unspecified(), 0))
	if err != nil {
		return nil, errors.Join(err, far.Close())
	}
	talking, hangUp := context.WithCancel(context.Background())
	c := &Call{options: options, near: near, far: far, hangUp: hangUp, answered: make(chan struct{}, 1)}
	c.receivers.Go(func() { far.receive(c.heardAtFarEnd) })
	c.receivers.Go(func() { near.receive(c.heardByCaller) })

	began := time.Now()
	if err := c.ring(ctx); err != nil {
		c.Stop()
		return nil, err
	}
	c.setUp = time.Since(began)
	if options.Direction != Down {
		c.senders.Go(func() { c.talk(talking, near, &c.up, far.address) })
	}
	if options.Direction != Up {
		c.senders.Go(func() { c.talk(talking, far, &c.down, c.Source) })
	}
	return c, nil
}

func (c *Call) ring(ctx context.Context) error {
	for {
		c.near.send(binary.BigEndian.AppendUint32(nil, hello), c.far.address())
		select {
		case <-c.answered:
			return nil
		case <-ctx.Done():
			return fmt.Errorf("no answer from %s: %w", c.far.address(), context.Cause(ctx))
		case <-time.After(helloInterval):
		}
	}
}

func (c *Call) talk(ctx context.Context, from *socket, trace *Trace, to func() netip.AddrPort) {
	payload := make([]byte, c.options.Size)
	ticker := time.NewTicker(c.options.Interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		destination := to()
		c.mu.Lock()
		binary.BigEndian.PutUint32(payload, uint32(len(*trace)))
		*trace = append(*trace, Packet{Sent: time.Now()})
		c.mu.Unlock()
		from.send(payload, destination)
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func (c *Call) heardAtFarEnd(sequence uint32, source netip.AddrPort, at time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.source.IsValid() || c.options.Follow {
		c.source = source
	}
	if sequence == hello {
		c.far.send(binary.BigEndian.AppendUint32(nil, hello), c.source)
		return
	}
	c.up.record(sequence, at, source == c.source)
}

func (c *Call) heardByCaller(sequence uint32, source netip.AddrPort, at time.Time) {
	if sequence == hello {
		select {
		case c.answered <- struct{}{}:
		default:
		}
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.down.record(sequence, at, source == c.far.address())
}

// Source returns the caller's address as the far end sees it.
func (c *Call) Source() netip.AddrPort {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.source
}

// Traces returns the packets so far. While the call lasts, the newest may look
// lost because they are on their way: use Settled or Between.
func (c *Call) Traces() (up, down Trace) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.up), slices.Clone(c.down)
}

// Stop ends the call, waits for packets on their way, and returns the traces.
func (c *Call) Stop() (up, down Trace) {
	c.stopped.Do(func() {
		c.hangUp()
		c.senders.Wait()
		time.Sleep(linger)
		for ended := time.Now(); time.Since(ended) < c.stragglersTime(); {
			time.Sleep(helloInterval)
		}
		_, _ = c.near.Close(), c.far.Close() // closing UDP loses nothing
		c.receivers.Wait()
	})
	return c.Traces()
}

// stragglersTime is how long the last packets may need, or zero once they are in.
func (c *Call) stragglersTime() (wait time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range []Trace{c.up, c.down} {
		if len(t) > 0 && t[len(t)-1].Copies == 0 {
			wait = max(wait, stall, c.setUp, 2*t.recentLatency())
		}
	}
	return wait
}

// closed tells the end of a socket from an ICMP error, which a phone ignores.
func closed(err error) bool { return errors.Is(err, net.ErrClosed) }
