package lab

import (
	"cmp"
	"slices"
	"time"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/scenario"
)

const (
	// Step is how often a walk or a fade changes the medium.
	Step = 50 * time.Millisecond
	// WalkGap is the link-layer gap of an associated client that walks.
	WalkGap = 50 * time.Millisecond
)

// Nearest returns the router that is closest to a point.
func (l *Lab) Nearest(p scenario.Point) *Node {
	return slices.MinFunc(l.Routers(), func(a, b *Node) int { return cmp.Compare(p.Distance(a.Spec.At), p.Distance(b.Spec.At)) })
}

// MoveTo puts the client at a point. On a shared medium that sets its loss to
// every router. An associated client roams to the nearest.
func (c *Client) MoveTo(p scenario.Point) {
	l := c.lab
	if l.associated() {
		if nearest := l.Nearest(p); nearest != c.Associated() {
			c.Roam(nearest, Roam{Gap: WalkGap})
		}
		return
	}
	var losses []air.Loss
	for _, router := range l.Routers() {
		losses = append(losses, air.Both(c.Port, router.Access, l.Scenario.Access.Loss(p, router.Spec.At))...)
	}
	l.SetLosses(losses...)
}

// SetLoss sets the loss between the client and a router, until the next MoveTo.
func (c *Client) SetLoss(router *Node, p float64) { c.lab.SetLoss(c.Port, router.Access, p) }

// Fade changes the loss to a router evenly, and returns when that is done.
func (c *Client) Fade(router *Node, from, to float64, in time.Duration) {
	c.lab.during(in, func(elapsed time.Duration) {
		c.SetLoss(router, min(1, max(0, from+(to-from)*float64(elapsed)/float64(max(in, 1)))))
	})
	c.SetLoss(router, to)
}

// Walk follows the scenario's walk, and returns at its end.
func (c *Client) Walk() {
	c.lab.during(c.Spec.Duration(), func(elapsed time.Duration) { c.MoveTo(c.Spec.Position(elapsed)) })
}

// during calls step every Step, and last of all with the whole duration.
func (l *Lab) during(duration time.Duration, step func(elapsed time.Duration)) {
	for began := time.Now(); ; {
		elapsed := min(time.Since(began), duration)
		step(elapsed)
		if elapsed == duration || l.Sleep(Step) != nil {
			return
		}
	}
}

// Roam says how an associated client changes router.
type Roam struct {
	// Gap is how long it is attached to neither.
	Gap time.Duration
	// NoUpdate leaves out the layer-2 update frame, as some access points do.
	NoUpdate bool
	// DropCarrier takes the carrier during the gap, so that the client forgets
	// its neighbours, as a Linux station does.
	DropCarrier bool
}

// Associated returns the router that an associated client is attached to, or nil.
func (c *Client) Associated() *Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.router
}

// Roam detaches an associated client from its router, which is told nothing,
// and attaches it to another, or to none if to is nil. It returns the times of
// both, since a busy machine stretches the gap.
func (c *Client) Roam(to *Node, how Roam) (left, joined time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var injector *air.Injector
	if to != nil && !how.NoUpdate {
		injector = to.injector(to.port(c.network))
	}

	if c.router != nil {
		c.lab.SetLoss(c.Port, c.router.port(c.network), 1)
	}
	left = time.Now()
	if how.DropCarrier {
		c.lab.Check(c.Port.SetCarrier(false))
	}
	time.Sleep(time.Until(left.Add(how.Gap)))
	if how.DropCarrier {
		c.lab.Check(c.Port.SetCarrier(true))
	}
	if c.router = to; to != nil {
		c.lab.SetLoss(c.Port, to.port(c.network), 0)
	}
	joined = time.Now()
	if injector != nil {
		c.lab.Check(injector.Send(UpdateFrame(c.MAC)))
	}
	return left, joined
}

// UpdateFrame returns the layer-2 update frame that an access point sends in a
// station's name: a broadcast 802.2 XID response.
func UpdateFrame(station [6]byte) []byte {
	return slices.Concat([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, station[:], []byte{0x00, 0x06, 0x00, 0x01, 0xaf, 0x81, 0x01, 0x00})
}

// Inject makes a frame arrive on the router's access interface, whatever the loss.
func (n *Node) Inject(frame []byte) {
	if injector := n.injector(n.Access); injector != nil {
		n.lab.Check(injector.Send(frame))
	}
}

func (n *Node) injector(port *air.Port) *air.Injector {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.injectors[port] == nil {
		injector, err := port.Injector()
		if err != nil {
			n.lab.Check(err)
			return nil
		}
		n.injectors[port] = injector
		n.lab.OnClose(injector.Close)
	}
	return n.injectors[port]
}
