package radio

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"smesh/shared/config"
	"smesh/shared/wire/seal"
)

const (
	keyVariable = "FT_KEY"
	// manualDomain is the mobility domain that docs/modes.md gives to radios set up by hand.
	manualDomain = "534d"
)

// Roaming decides what a hook is told of 802.11r.
type Roaming struct {
	// Key is zero until the node is a member.
	Key seal.Key
	// OldRouters says that some in the mesh pass no keys. A client that has been at one
	// may try fast transitions with a stale key, and be refused by every other.
	OldRouters bool
}

// MindsOldRouters reports whether OldRouters changes anything under these settings.
func (r Roaming) MindsOldRouters(s config.Settings) bool {
	return s.Radio.Hook != "" && !slices.Equal(variables(s, Roaming{r.Key, false}, 0), variables(s, Roaming{r.Key, true}, 0))
}

// applies also with no security stated, as a hook that is trusted with the backbone may know of its own.
func (r Roaming) applies(security config.Security, b config.Backbone) bool {
	return r.Key != (seal.Key{}) && security != config.Open && (security != config.Unstated || b.Interface != "")
}

// fastTransition returns a network's mobility domain and key, in hex. Networks with one key
// would admit each other's clients. WPA2 passes no keys, so it shares its domain with older routers.
func (r Roaming) fastTransition(w config.WiFi) (domain, key string) {
	if r.OldRouters && w.Protection() != config.WPA2 {
		return "none", ""
	}
	secret := seal.Derive(r.Key, fmt.Sprintf("%q %s %q", w.SSID, w.Protection(), string(w.Passphrase)))
	public := seal.Derive(secret, "mobility domain")
	if domain = hex.EncodeToString(public[:2]); w.Protection() == config.WPA2 {
		domain = manualDomain
	}
	return domain, hex.EncodeToString(secret[:])
}

// hideKeys does for the derived keys among the variables what Settings.Redact does for the settings'.
func hideKeys(text string, variables []string) string {
	for _, v := range variables {
		if name, key, _ := strings.Cut(v, "="); strings.HasPrefix(name, "SMESH_"+keyVariable) {
			text = strings.ReplaceAll(text, key, config.Hidden)
		}
	}
	return text
}
