// Package choice is a router's gateway choice. Its clients' packets go to the
// nearest gateway, but for the flows that began while another was clearly better.
//
// The data plane keeps each flow on its way, so a change of choice moves no load
// and cannot undo its own cause. The package is pure, and needs no clock.
package choice

import (
	"cmp"
	"iter"
	"slices"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
)

// Choice says where a router sends its clients' packets.
type Choice struct {
	// Nearest is zero when there is no gateway.
	Nearest addr.NodeID
	// Relief takes the new flows, unless it is zero.
	Relief addr.NodeID

	// Balancing says that there may be a relief, so that flows must be remembered.
	Balancing bool
	// ByHost says that a client's flows to one host must all take one way.
	ByHost bool
	// Ways lists the gateways that keep the flows that were placed on them.
	Ways []Way
}

// Way is a gateway that may have been a relief.
type Way struct {
	Gateway *linkstate.Peer
	// Open is false while its flows are to go by the nearest.
	Open bool
}

// ForNewFlows returns the relief, or else the nearest gateway.
func (c Choice) ForNewFlows() addr.NodeID { return cmp.Or(c.Relief, c.Nearest) }

// Mesh is what the choice needs of a linkstate.View.
type Mesh interface {
	Known() iter.Seq[*linkstate.Peer]
	Outlets() []*linkstate.Peer
}

// Chooser holds a router's choice.
type Chooser struct {
	// Balance allows a gateway other than the nearest.
	Balance bool

	choice Choice
	// home is the nearest gateway, suspicion aside. It breaks ties, so that flows
	// return to their owner after a stall.
	home addr.NodeID
}

// Choice returns the result of the last Choose.
func (c *Chooser) Choice() Choice { return c.choice }

// Choose follows a change of the mesh.
func (c *Chooser) Choose(mesh Mesh) {
	anycast, before := mesh.Outlets(), c.choice
	c.choice = Choice{}
	if c.Balance {
		c.survey(mesh, anycast)
	}
	if len(anycast) == 0 {
		return
	}
	nearest := c.nearest(anycast)
	c.choice.Nearest = nearest.ID
	if !c.choice.Balancing {
		return
	}
	c.choice.Relief = relief(nearest, anycast, before.Relief)
	if c.choice.Relief == 0 && nearest.ID != c.home {
		// It only stands in, and the flows that it comes to own must stay with it.
		c.choice.Relief = nearest.ID
	}
}

// survey counts gateways that are out of reach too, so that a short absence
// does not make the router forget its flows.
func (c *Chooser) survey(mesh Mesh, anycast []*linkstate.Peer) {
	var ways []Way
	count, sticky := 0, false
	for p := range mesh.Known() {
		if p.Gateway == nil {
			continue
		}
		count, sticky = count+1, sticky || p.Load.Sticky
		if p.Reachable && !p.Gateway.Abandoned {
			ways = append(ways, Way{p, slices.Contains(anycast, p) && (!p.Suspect || anycast[0].Suspect)})
		}
	}
	if count > 1 {
		c.choice = Choice{Balancing: true, ByHost: sticky, Ways: ways}
	}
}

func (c *Chooser) nearest(anycast []*linkstate.Peer) *linkstate.Peer {
	first := anycast[0]
	if at := slices.IndexFunc(anycast, func(p *linkstate.Peer) bool { return p.ID == c.home }); at >= 0 {
		switch home := anycast[at]; {
		case home.Suspect && first.Suspect, home.Cost == first.Cost && !home.Suspect:
			return home
		case home.Suspect:
			return first
		}
	}
	c.home = first.ID
	return first
}
