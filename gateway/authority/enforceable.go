package authority

import (
	"errors"
	"fmt"
	"strings"

	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/wire"
)

// A promise is a mesh-wide setting on which operators rely for safety. An older
// node skips a key that it does not know, and would break the promise unnoticed.
type promise struct {
	setting string
	made    func(config.Settings) bool
	// keepers are the nodes that must have the feature.
	keepers func(*linkstate.Peer) bool
	feature wire.Features
}

var promises = []promise{
	{"the networks' caps", config.Settings.HasCaps, servesClients, wire.FeatureCaps},
	{"uplink.without_exit: block", func(s config.Settings) bool { return s.Uplink.WithoutExit == config.Block }, (*linkstate.Peer).IsSite, wire.FeatureExits},
	{"the backbone's settings", setsBackbone, hasLinksByAir, wire.FeatureRadio},
	{"the Wi-Fi's security", setsSecurity, servesClients, wire.FeatureRadio},
	{"networks", func(s config.Settings) bool { return s.ReachDigest() != 0 }, (*linkstate.Peer).CarriesClients, wire.FeatureNetworks},
}

// checkEnforceable names the nodes that could not keep what mesh-wide settings
// promise. Those that have lately gone off count, since they may come back.
func checkEnforceable(view *linkstate.View, text []byte) (err error) {
	settings := config.MeshWide(text)
	for _, p := range promises {
		var old []string
		for node := range view.Known() {
			if p.made(settings) && p.keepers(node) && !node.Features.Has(p.feature) && !view.Banned(node.ID) {
				old = append(old, view.Name(node.ID))
			}
		}
		if len(old) > 0 {
			err = errors.Join(err, fmt.Errorf("%s would not hold, because these nodes are too old: %s; upgrade or revoke them first", p.setting, strings.Join(old, ", ")))
		}
	}
	return err
}
