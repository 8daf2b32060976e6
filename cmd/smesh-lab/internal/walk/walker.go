package walk

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
	"smesh/shared/node/control"
)

const (
	watchInterval    = 200 * time.Millisecond
	progressInterval = 5 * time.Second
	probeTime        = 5 * time.Second

	firstDownloadMbit = 4
	// A download that has roamed leaves its owner by the line's upstream, which on DSL is 1 Mbit/s.
	laterDownloadMbit = 0.25
)

// Walker is the record of one client.
type Walker struct {
	Name string
	// FirstRouter served it at the start.
	FirstRouter string
	Handoffs    []control.Event
	Probes      []Probe
	// Sessions has one for each gateway that new connections were seen to use.
	// All last to the end, and so must keep their address on the way back.
	// The second is in IPv6, if a line has that.
	Sessions []*Session

	lab    *lab.Lab
	client *lab.Client
	say    func(format string, args ...any)
	// seen is the last event read.
	seen uint64
	// line is the site by which it last reached an exit.
	line string
}

// Probe is one new connection.
type Probe struct {
	Began, Ended time.Time
	// Gateway is the one whose address the far end saw; empty if Err is set.
	Gateway, Nearest string
	Err              error
}

// Session is a call and a download, opened together.
type Session struct {
	Gateway  string
	Family   addr.Family
	Up, Down meter.Trace
	Download meter.TransferResult

	call     *meter.Call
	download *meter.Transfer
}

func (w *Walker) run(duration time.Duration) error {
	if err := w.begin(); err != nil {
		return err
	}
	var walking sync.WaitGroup
	walking.Go(w.client.Walk)
	defer walking.Wait()

	began := time.Now()
	for told := began; time.Since(began) < duration; {
		if err := cmp.Or(w.lab.Sleep(watchInterval), w.readHandoffs(), w.probe()); err != nil {
			w.lab.Check(err)
			return err
		}
		if time.Since(told) >= progressInterval {
			told = told.Add(progressInterval)
			w.tellProgress(time.Since(began), duration)
		}
	}
	var stopping sync.WaitGroup
	for _, s := range w.Sessions {
		stopping.Go(func() { s.Up, s.Down = s.call.Stop() })
		stopping.Go(func() { s.Download = s.download.Stop() })
	}
	stopping.Wait()
	return w.readHandoffs()
}

// begin waits for a way to the Internet, and opens the first session.
func (w *Walker) begin() error {
	var gateway *lab.Node
	if err := w.lab.Await(lab.StartTime, func() (err error) {
		gateway, err = w.client.Gateway(time.Second + w.lab.Scenario.LongestRoundTrip())
		return err
	}); err != nil {
		return err
	}
	if err := w.readHandoffs(); err != nil {
		return err
	}
	seen, err := w.client.SeenBy(gateway)
	if err != nil {
		return err
	}
	w.FirstRouter, w.Handoffs = seen.Router, nil
	w.say("%s has the address %s and is served by %s", w.Name, w.client.Addr(), w.FirstRouter)
	if err := w.open(gateway, addr.IPv4, firstDownloadMbit); err != nil {
		return err
	}
	return w.beginIPv6()
}

func (w *Walker) beginIPv6() error {
	if !slices.ContainsFunc(w.lab.Gateways(), func(n *lab.Node) bool { return n.Spec.Uplink.IPv6 }) {
		return nil
	}
	var gateway *lab.Node
	if err := w.lab.Await(lab.StartTime, func() (err error) {
		gateway, err = w.client.GatewayIn(addr.IPv6, time.Second+w.lab.Scenario.LongestRoundTrip())
		return err
	}); err != nil {
		return err
	}
	return w.open(gateway, addr.IPv6, laterDownloadMbit)
}

// owner names the session in the report.
func (s *Session) owner() string { return s.Gateway + addr.Pick(s.Family, "", ", IPv6") }

func (w *Walker) open(gateway *lab.Node, family addr.Family, mbit float64) (err error) {
	s, far := &Session{Gateway: gateway.Name, Family: family}, w.lab.Far.In(family)
	if s.call, err = w.client.Call(far, meter.CallOptions{}); err != nil {
		return err
	}
	if s.download, err = w.client.Transfer(far, meter.TransferOptions{RateMbit: mbit}); err != nil {
		return err
	}
	w.Sessions = append(w.Sessions, s)
	w.say("%s starts a call and a download from %s (%s)", w.Name, s.call.Source().Addr(), gateway.Name)
	return nil
}

// readHandoffs may ask any node, since each sees the handoffs of the whole mesh.
func (w *Walker) readHandoffs() error {
	events, err := w.lab.Gateways()[0].Events(w.seen)
	for _, event := range events {
		w.seen = event.Seq
		if event.Client != w.client.MAC || w.FirstRouter == "" {
			continue
		}
		switch event.Kind {
		case control.EventHandoff, control.EventJoin:
			if event.From = w.router(); event.From != event.To {
				w.Handoffs = append(w.Handoffs, event)
				w.say("%s: router handoff %s -> %s in %.0f ms", w.Name, event.From, event.To, event.DurationMS)
			}
		case control.EventLeave:
			w.say("%s is served by nobody", w.Name)
		}
	}
	return err
}

func (w *Walker) router() string {
	if len(w.Handoffs) == 0 {
		return w.FirstRouter
	}
	return w.Handoffs[len(w.Handoffs)-1].To
}

// probe opens a new connection to see which gateway it gets.
func (w *Walker) probe() error {
	p := Probe{Began: time.Now(), Nearest: w.lab.Scenario.Expect.Nearest[w.router()]}
	if p.Nearest == "" {
		status, err := w.lab.Node(w.router()).Status()
		if err != nil {
			return err
		}
		p.Nearest = status.Gateway
		w.followLine(status.Line)
	}
	gateway, err := w.client.Gateway(probeTime)
	p.Ended, p.Err = time.Now(), err
	if err != nil {
		w.Probes = append(w.Probes, p)
		if context.Cause(w.lab.Context()) == nil {
			w.say("%v", err)
		}
		return nil
	}
	changes := len(w.GatewayHandoffs())
	p.Gateway = gateway.Name
	w.Probes = append(w.Probes, p)
	if len(w.GatewayHandoffs()) > changes {
		w.say("%s: gateway handoff, new connections leave by %s", w.Name, gateway.Name)
	}
	for _, s := range w.Sessions {
		if s.Gateway == gateway.Name && s.Family == addr.IPv4 {
			return nil
		}
	}
	return w.open(gateway, addr.IPv4, laterDownloadMbit)
}

// GatewayHandoffs returns the probes that got another gateway than the one before.
func (w *Walker) GatewayHandoffs() (changes []Probe) {
	last := w.Sessions[0].Gateway
	for _, p := range w.Probes {
		if p.Err == nil && p.Gateway != last {
			changes, last = append(changes, p), p.Gateway
		}
	}
	return changes
}

func (w *Walker) tellProgress(elapsed, duration time.Duration) {
	first := w.Sessions[0]
	up, down := first.call.Traces()
	u, d := up.Settled().Stats(), down.Settled().Stats()
	recent := down.Between(time.Now().Add(-time.Second), time.Now()).Stats()
	w.say("  %3d%%  %s at %s: call %d packets, %d lost, delay %d ms; download %.1f MB", min(100, 100*elapsed/duration),
		w.Name, w.router(), u.Sent+d.Sent, u.Lost+d.Lost, recent.MedianLatency.Milliseconds(), float64(first.download.Received())/1e6)
}
