package node

import (
	"time"

	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/radio"
	"smesh/shared/radio/search"
	"smesh/shared/wire/seal"
)

// KeepRadios applies the radio settings for the rest of this run, with the given backbone.
// otherSigners says that another gateway could have changed it while this node was off.
func (n *Node) KeepRadios(b config.Backbone, roamingKey seal.Key, otherSigners bool) {
	keeper := radio.Keeper{
		Settings: n.Settings, RoamingKey: roamingKey, Mesh: radioMesh{n, linkstate.Interface(b.Interface)}, Log: n.Log,
		Wait: search.Patience, Gateway: n.Role == config.Gateway && otherSigners,
	}
	keeper.Settings.Backbone = b
	n.Go(func() { keeper.Run(n.Context()) })
}

// radioMesh is a node, as the keeper of its radios sees it.
type radioMesh struct {
	*Node
	radio linkstate.Interface
}

func (m radioMesh) Reach() search.Reach {
	return loop.Ask(m, func(time.Time) (r search.Reach) {
		for _, hop := range m.Neighbours() {
			if hop.Interface == m.radio {
				r.Neighbours++
			}
		}
		if m.Role == config.Gateway {
			r.Gateway = true
		} else if gateways := m.View().Anycast(); len(gateways) > 0 {
			r.Gateway, r.Cost = true, gateways[0].Cost
		}
		return r
	})
}

// Retuned does not wait to hear of the carrier, whose brief loss the kernel may pass over.
func (m radioMesh) Retuned() {
	loop.Ask(m, func(time.Time) bool {
		m.machine.InterfaceDown(m.radio)
		m.followLinks()
		return true
	})
}
