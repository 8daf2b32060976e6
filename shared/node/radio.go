package node

import (
	"path/filepath"
	"time"

	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
	"smesh/shared/radio"
	"smesh/shared/radio/search"
	"smesh/shared/store"
	"smesh/shared/wire"
	"smesh/shared/wire/seal"
)

// KeepRadios applies the radio settings for the rest of this run, with the given backbone.
// otherSigners says that another gateway could have changed it while this node was off.
func (n *Node) KeepRadios(b config.Backbone, roamingKey seal.Key, otherSigners bool) {
	keeper := radio.Keeper{
		Settings: n.Settings, Roaming: radio.Roaming{Key: roamingKey}, Mesh: radioMesh{n, linkstate.Interface(b.Interface)}, Log: n.Log,
		Wait: search.Patience, Gateway: n.Role == config.Gateway && otherSigners,
	}
	keeper.Settings.Backbone = b
	if keeper.Roaming.MindsOldRouters(n.Settings) {
		keeper.Roaming.OldRouters = n.followOldRouters()
	}
	n.Go(func() { keeper.Run(n.Context()) })
}

// followOldRouters reports whether the mesh had routers that pass no 802.11r keys when it
// was last seen, and restarts the node once that changes. Each change drops the radios'
// clients, so it outlasts a reboot, and such routers must be gone for a while.
func (n *Node) followOldRouters() bool {
	const interval, absence = 2 * time.Second, time.Minute
	path := filepath.Join(n.Settings.StateDir, "old-routers.json")
	had, _ := store.Load[bool](path) // at worst it is learnt again
	seenAt := time.Now()
	n.Every(interval, func(now time.Time) {
		has := false
		for p := range n.View().Known() {
			if p.Mode == wire.Associated && !p.Features.Has(wire.FeatureRoaming) {
				has, seenAt = true, now
			}
		}
		if has && !had || had && now.Sub(seenAt) > absence {
			err := store.Save(path, has)
			if n.Report("old-routers", err, "make room in state_dir"); err == nil {
				n.Restart()
			}
		}
	})
	return had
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
