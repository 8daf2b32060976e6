package gateway

import (
	"errors"
	"io/fs"
	"net/netip"
	"path/filepath"
	"time"

	"smesh/gateway/wired"
	"smesh/shared/addr"
	"smesh/shared/control"
	"smesh/shared/kernel"
	"smesh/shared/linkstate"
	"smesh/shared/store"
)

type rememberedPeers struct {
	Peers []wired.Peer `json:"peers"`
}

func (s *service) openLinks() error {
	n := s.node
	// The peers matter only to a restart, and after a reboot the knocks find
	// them again, so they are kept off the flash.
	path := filepath.Join(n.Settings.RunDir, "wired.json")
	remembered, err := store.Load[rememberedPeers](path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.Log.Warn("the last run's wired peers are unknown, so linking up takes longer", "error", err)
	}
	// Until there is a peer, the link's small MTU must not bound the mesh's.
	greet := func(time.Time) { n.AddLink(kernel.WireDevice, linkstate.Internet) }
	private := n.Identity.Secret("wireguard key")
	s.record.WireGuardKey = wired.PublicKey(private)
	s.links, err = wired.Open(wired.Config{
		Self: n.ID(), PrivateKey: private, Keys: n.Keys, Port: s.settings.Port, Peers: s.settings.Peers,
		Silence:    n.Settings.Mesh.HelloInterval * 5 / 2,
		Remembered: remembered.Peers,
		Remember: func(peers []wired.Peer) {
			if err := store.Save(path, rememberedPeers{peers}); err != nil {
				n.Log.Warn("the wired peers cannot be remembered", "error", err)
			}
		},
		Linked:  func() { n.Do(greet) },
		Refused: func(error) { s.refusedKnocks.Add(1) },
		Unsealed: func(from netip.AddrPort, data []byte) {
			n.Do(func(now time.Time) {
				if !n.FromUplink(now, from, data) {
					n.Count("knocks_refused")
				}
			})
		},
		Trouble: func(err error) {
			n.Do(func(time.Time) {
				if n.Clear("wired"); err != nil {
					n.Warn(control.Warning{Name: "wired", Text: err.Error(), Remedy: "the daemon keeps trying"})
				}
			})
		},
	}, s.wiredMesh())
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.links.Close)
	n.UseUplink(s.links.SendUnsealed)
	if len(remembered.Peers) > 0 || len(s.settings.Peers) > 0 {
		greet(time.Now())
	}
	return nil
}

func (s *service) wiredMesh() wired.Mesh {
	view := s.node.View()
	mesh := wired.Mesh{Gateways: map[addr.NodeID]netip.AddrPort{}, Banned: map[addr.NodeID]bool{}, UplinkMTU: s.uplink.MTU}
	for p := range view.Reachable() {
		if p.Gateway != nil && p.ID != s.node.ID() {
			mesh.Gateways[p.ID] = p.Gateway.Endpoint
		}
	}
	for p := range view.Known() {
		if view.Banned(p.ID) {
			mesh.Banned[p.ID] = true
		}
	}
	return mesh
}
