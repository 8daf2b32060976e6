package authority

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/linkstate"
	"smesh/shared/trust/policy"
	"smesh/shared/wire"
)

func setsBackbone(s config.Settings) bool { return s.Backbone != config.Defaults().Backbone }

func setsSecurity(s config.Settings) bool {
	return s.Radio.Protection() != config.Unstated || slices.ContainsFunc(s.Networks, func(n config.Network) bool { return n.SSID != "" })
}

func isByAir(l wire.Link) bool             { return !l.Wired && !l.Internet }
func hasLinksByAir(p *linkstate.Peer) bool { return slices.ContainsFunc(p.Links, isByAir) }
func servesClients(p *linkstate.Peer) bool { return p.Mode != wire.NoAccess }

// checkAllFollow names the nodes that a change of the backbone would part from their
// neighbours for good: their radios were set up by hand, or their own files win.
func (s *service) checkAllFollow(text []byte) error {
	was, is := config.MeshWide(s.trust.Membership().Policy.Settings.Text).Backbone, config.MeshWide(text).Backbone
	moves := was.Name != is.Name || was.Key != is.Key || was.Home() != is.Home()
	var left []string
	for p := range s.node.View().Reachable() {
		beside := slices.ContainsFunc(p.Links, func(l wire.Link) bool { return isByAir(l) && s.trust.Tunes(l.To) })
		switch {
		case !moves || !beside:
		case !s.trust.Tunes(p.ID):
			left = append(left, p.Name+" has no backbone.interface, or a cable that is not in mesh.wired")
		case was.Name != is.Name && s.trust.Overrides(p.ID, "backbone.name"), was.Key != is.Key && s.trust.Overrides(p.ID, "backbone.key"):
			left = append(left, p.Name+" has a backbone.name or backbone.key in its own file")
		}
	}
	if len(left) == 0 {
		return nil
	}
	return errors.New("these nodes could not follow the backbone; mend their settings first:\n" + strings.Join(left, "\n"))
}

// backboneForToken returns what a new node's radio needs, or "" if the mesh's radios are set up by hand.
func (s *service) backboneForToken() (string, error) {
	m := s.trust.Membership()
	settings, err := s.trust.TrySettings(m.Settings)
	if err != nil {
		return "", fmt.Errorf("a token holds the backbone's settings, and this gateway's are mistaken:\n%w", err)
	}
	tuned := slices.ContainsFunc(slices.Collect(s.node.View().Known()), func(p *linkstate.Peer) bool { return s.trust.Tunes(p.ID) })
	if !tuned && settings.Backbone.Key == "" {
		return "", nil
	}
	return m.Backbone(settings).Document(settings.Radio.Country), nil
}

func passphraseCommand(e *cli.Env) *cobra.Command {
	var network string
	cmd := e.OfferJSON(cli.Command("passphrase FILE", "Change the clients' Wi-Fi passphrase on all routers",
		"FILE holds the passphrase, or is - for standard input. The other mesh-wide settings\nstay. Every client of that network is cut off until it has the new one.",
		func(cmd *cobra.Command, args []string) error {
			passphrase, err := config.ReadPassphrase(args[0], cmd.InOrStdin())
			if err != nil {
				return err
			}
			return edit(cmd, e, CommandPassphrase, PassphraseRequest{network, passphrase}, func(o Outcome) string {
				if !o.Changed {
					return "The network has this passphrase already"
				}
				return "The passphrase is on its way to all routers"
			})
		}))
	cmd.ValidArgsFunction = nil
	cmd.Flags().StringVar(&network, "network", config.DefaultNetwork, "the network whose passphrase it is")
	return cmd
}

// PassphraseRequest gives a network a new passphrase.
type PassphraseRequest struct {
	Network    string        `json:"network"`
	Passphrase config.Secret `json:"passphrase"`
}

func (s *service) setPassphrase(now time.Time, p policy.Policy, r PassphraseRequest) (Outcome, error) {
	text, err := config.WithPassphrase(p.Settings.Text, r.Network, r.Passphrase)
	if err != nil {
		return Outcome{}, err
	}
	var keepers []string
	for node := range s.node.View().Reachable() {
		if servesClients(node) && s.trust.Overrides(node.ID, config.PassphraseKey(r.Network)) {
			keepers = append(keepers, node.Name)
		}
	}
	if len(keepers) > 0 {
		return Outcome{}, fmt.Errorf("these routers would keep the old passphrase, as their own files set %s: %s; remove it there first",
			config.PassphraseKey(r.Network), strings.Join(keepers, ", "))
	}
	return s.setSettings(now, p, text)
}
