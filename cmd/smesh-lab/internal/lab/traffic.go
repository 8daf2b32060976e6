package lab

import (
	"context"
	"fmt"
	"time"

	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
)

// ConnectTime is how long a call or a transfer may take to begin.
const ConnectTime = 15 * time.Second

// Call starts a call to the far end or to another client. Close stops it.
func (c *Client) Call(to meter.Host, options meter.CallOptions) (*meter.Call, error) {
	return c.lab.call(c.Name, c, to, options)
}

// Call starts a call from the gateway itself to the far end, which measures the line alone.
func (u *Uplink) Call(options meter.CallOptions) (*meter.Call, error) {
	l := u.internet.lab
	return l.call(u.Public().String(), u.Port.Namespace, l.Far, options)
}

func (l *Lab) call(name string, from meter.Caller, to meter.Host, options meter.CallOptions) (*meter.Call, error) {
	ctx, cancel := context.WithTimeout(l.ctx, ConnectTime)
	defer cancel()
	call, err := meter.StartCall(ctx, from, to, options)
	if err != nil {
		return nil, fmt.Errorf("call from %s: %w", name, err)
	}
	context.AfterFunc(l.ctx, func() { call.Stop() })
	l.mu.Lock()
	defer l.mu.Unlock()
	l.calls = append(l.calls, call)
	return call, nil
}

// Transfer starts a TCP transfer with the far end or another client. Close stops it.
func (c *Client) Transfer(with meter.Host, options meter.TransferOptions) (*meter.Transfer, error) {
	ctx, cancel := context.WithTimeout(c.lab.ctx, ConnectTime)
	defer cancel()
	transfer, err := meter.StartTransfer(ctx, c, with, options)
	if err != nil {
		return nil, fmt.Errorf("transfer of %s: %w", c.Name, err)
	}
	context.AfterFunc(c.lab.ctx, func() { transfer.Wait(0) })
	c.lab.mu.Lock()
	defer c.lab.mu.Unlock()
	c.lab.transfers = append(c.lab.transfers, transfer)
	return transfer, nil
}

// Harm is what the mesh must never do to a connection.
type Harm struct {
	// Broken counts transfers, and WrongSource packets.
	Broken, WrongSource int
}

// Harm sums up all calls and transfers so far, and what the providers and the
// far end have counted. A transfer that hangs is broken once it is stopped.
func (l *Lab) Harm() Harm {
	h := Harm{WrongSource: l.Internet.Forged() + l.Far.Strays()}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, call := range l.calls {
		up, down := call.Traces()
		h.WrongSource += up.Stats().WrongSource + down.Stats().WrongSource
	}
	for _, transfer := range l.transfers {
		if transfer.Broken() {
			h.Broken++
		}
	}
	return h
}

// Gateway opens a new connection to the far end, and returns the gateway whose
// public address it got.
func (c *Client) Gateway(limit time.Duration) (*Node, error) { return c.GatewayIn(addr.IPv4, limit) }

// GatewayIn is Gateway for either family.
func (c *Client) GatewayIn(family addr.Family, limit time.Duration) (*Node, error) {
	ctx, cancel := context.WithTimeout(c.lab.ctx, limit)
	defer cancel()
	source, err := meter.Source(ctx, c, c.lab.Far.In(family))
	if err != nil {
		return nil, fmt.Errorf("new connection from %s: %w", c.Name, err)
	}
	gateway := c.lab.GatewayAt(source)
	if gateway == nil {
		return nil, fmt.Errorf("a new connection from %s came from %s, which is no gateway's address", c.Name, source)
	}
	return gateway, nil
}

// AwaitGateway waits until the client's new connections leave by the gateway.
func (c *Client) AwaitGateway(limit time.Duration, want *Node) error {
	return c.AwaitGatewayIn(addr.IPv4, limit, want)
}

// AwaitGatewayIn is AwaitGateway for either family.
func (c *Client) AwaitGatewayIn(family addr.Family, limit time.Duration, want *Node) error {
	began := time.Now()
	return c.lab.Await(limit, func() error {
		// The first tries are brief, to see a change soon. The later ones allow for a slow machine.
		got, err := c.GatewayIn(family, max(250*time.Millisecond, time.Since(began)/8)+2*c.lab.Scenario.LongestRoundTrip())
		if err == nil && got != want {
			err = fmt.Errorf("new connections from %s leave by %s, not %s", c.Name, got.Name, want.Name)
		}
		return err
	})
}
