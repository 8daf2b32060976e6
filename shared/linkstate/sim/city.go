package sim

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/directory"
	"smesh/shared/linkstate"
	"smesh/shared/linkstate/standing"
	"smesh/shared/wire"
)

// City is a grid of access routers in associated mode, every twentieth of them a gateway.
// Its routers claim and let go as agents do, but hear each client without fail.
type City struct {
	*Network
	Columns  int
	Gateways []*Node
	Walkers  []*Walker
	byMAC    map[addr.MAC]*Walker
}

// Walker is a client of a City.
type Walker struct {
	Lease wire.Client
	// At is the index of its router.
	At int
}

// NewCity returns one whose nodes are switched off. Its gateways have their standing links.
func NewCity(seed uint64, columns, rows int) *City {
	c := &City{Network: New(seed), Columns: columns, byMAC: map[addr.MAC]*Walker{}}
	var ring []standing.Gateway
	for i := range columns * rows {
		n := c.Add()
		n.Mode, n.Vote, n.Gateway = wire.Associated, wire.DirectoryIfLarge, i%columns%4 == 2 && i/columns%5 == 2
		n.NewService = func(n *Node) Service { return cityRouter{c, n} }
		if i%columns > 0 {
			Connect(n, c.Nodes[i-1], Air)
		}
		if i >= columns {
			Connect(n, c.Nodes[i-columns], Air)
		}
		if n.Gateway {
			c.Gateways, ring = append(c.Gateways, n), append(ring, standing.Gateway{ID: n.ID})
		}
	}
	for i, g := range c.Gateways {
		for _, other := range c.Gateways {
			if slices.Contains(standing.Links(ring[i], ring), other.ID) {
				Connect(g, other, Wire)
			}
		}
	}
	return c
}

// Converged reports that each node reaches all.
func (c *City) Converged() bool {
	return !slices.ContainsFunc(c.Nodes, func(n *Node) bool {
		return !n.Running() || len(slices.Collect(n.View().Reachable())) < len(c.Nodes)
	})
}

// Join brings a new client to a router.
func (c *City) Join(at int) *Walker {
	i := uint32(len(c.Walkers))
	w := &Walker{Lease: wire.Client{
		MAC: addr.MAC(binary.BigEndian.AppendUint32([]byte{0x02, 0xee}, i)), Address: addr.Add(c.Plan.Prefix().Addr(), 1<<16+i*8+1),
		Name: fmt.Sprint("phone-", i), ID: c.Random.Uint32(), Subnet: addr.Subnet(i + 1), Reason: wire.ReasonAssociated,
	}}
	c.Walkers, c.byMAC[w.Lease.MAC] = append(c.Walkers, w), w
	c.Move(w, at)
	return w
}

// Move has a client associate with a router.
func (c *City) Move(w *Walker, to int) {
	n := c.Nodes[to]
	if w.At = to; !n.Running() {
		return
	}
	n.Directory.When(c.Now, wire.LeaseRequest{Station: w.Lease.MAC}, func(now time.Time) {
		if w.At == to {
			claim := w.Lease
			claim.Turn = n.View().NextTurn(claim.MAC)
			n.Directory.Publish(now, &claim)
		}
	})
	n.Poke()
}

// Beside returns one of a router's neighbours in the grid, by lot.
func (c *City) Beside(at int) int {
	for {
		next := at + []int{-1, 1, -c.Columns, c.Columns}[c.Random.IntN(4)]
		if next >= 0 && next < len(c.Nodes) && (next/c.Columns == at/c.Columns || next%c.Columns == at%c.Columns) {
			return next
		}
	}
}

// Follow has a node want a client for good, as the owner of its flows does.
func (c *City) Follow(n *Node, w *Walker) {
	if n.Running() {
		n.Directory.Want(c.Now, w.Lease.MAC)
		n.Poke()
	}
	c.After(directory.WantFor/3, func() { c.Follow(n, w) })
}

type cityRouter struct {
	city *City
	node *Node
}

// Changed lets go of an outranked client, and takes it back if it is still here.
func (r cityRouter) Changed(now time.Time, change linkstate.Change) {
	view := r.node.View()
	for _, mac := range change.Clients {
		lease, _ := view.Lease(mac)
		if lease.Router == view.Self() || !slices.ContainsFunc(view.Claims(mac), func(c linkstate.Claim) bool { return c.Router == view.Self() }) {
			continue
		}
		r.node.Directory.Withdraw(now, mac)
		r.city.After(10*time.Millisecond, func() {
			if w := r.city.byMAC[mac]; w != nil && r.city.Nodes[w.At] == r.node {
				r.city.Move(w, w.At)
			}
		})
	}
}

func (cityRouter) Tick(now time.Time) time.Time { return now.Add(time.Hour) }
