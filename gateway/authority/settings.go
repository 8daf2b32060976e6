package authority

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/cli"
	"smesh/shared/config"
	"smesh/shared/node/control"
	"smesh/shared/trust/policy"
)

// Alteration is what publishing a document would do to one setting.
type Alteration struct {
	config.Difference
	// KeptBy names the reachable nodes whose own files set it, and win.
	KeptBy []string `json:"kept_by"`
	// Effect is set where users would notice.
	Effect string `json:"effect,omitempty"`
}

// effects holds what a change costs beyond a restart, through which kernels forward.
var effects = map[string]string{
	"mesh.prefix":         "every connection breaks, and every client needs a new lease",
	"mesh.prefix6":        "every IPv6 connection breaks",
	"uplink.without_exit": "with block, clients have no Internet while no exit is in reach",
	"dhcp.fixed":          "a client whose address changes loses its connections",
	"dhcp.dns":            "clients learn it as they renew their leases",
	"access.isolate":      "it holds for open connections between clients too",
	"networks":            "it holds for open connections between clients too",
	"radio.ssid":          "every client is cut off until it joins the new network",
	"radio.passphrase":    "every client is cut off until it has the new one",
	"radio.security":      "every client is cut off, and may have to be told of the network anew",
	"backbone.name":       "traffic pauses for some seconds; open tokens are void, and a node that is off needs a new one",
	"backbone.key":        "traffic pauses for some seconds; open tokens are void, and a node that is off needs a new one",
	"backbone.channel":    "traffic pauses for some seconds; a node that is off finds the mesh by scanning",
	"radio.channel":       "every client has to find its network again",
}

func checkSettings(text []byte) error {
	if len(text) > policy.MaxSettings {
		return fmt.Errorf("the mesh-wide settings are larger than %d KiB: shorten them", policy.MaxSettings>>10)
	}
	return config.CheckMeshWide(text)
}

// vetSettings says why a document may not be published.
func (s *service) vetSettings(text []byte) error {
	if err := checkSettings(text); err != nil {
		return err
	}
	if _, err := s.trust.TrySettings(text); err != nil {
		return fmt.Errorf("this gateway could not start with these settings:\n%w", err)
	}
	return cmp.Or(checkEnforceable(s.node.View(), text), s.checkAllFollow(text))
}

func (s *service) setSettings(now time.Time, p policy.Policy, text []byte) (Outcome, error) {
	if err := s.vetSettings(text); err != nil {
		return Outcome{}, err
	}
	if s.trust.Signs() && bytes.Equal(text, p.Settings.Text) {
		return s.outcome(Member{}, false), nil
	}
	p.Settings = policy.Settings{Version: p.Version, Text: text}
	err := s.issue(now, p)
	return s.outcome(Member{}, true), err
}

func (s *service) showSettings(time.Time, control.None) (policy.Settings, error) {
	return s.trust.Membership().Policy.Settings, nil
}

func (s *service) diffSettings(_ time.Time, text []byte) ([]Alteration, error) {
	if err := s.vetSettings(text); err != nil {
		return nil, err
	}
	all := []Alteration{}
	for _, d := range config.CompareMeshWide(s.trust.Membership().Policy.Settings.Text, text) {
		a := Alteration{Difference: d, KeptBy: []string{}, Effect: effects[d.Key]}
		for p := range s.node.View().Reachable() {
			if s.trust.Overrides(p.ID, d.Key) {
				a.KeptBy = append(a.KeptBy, p.Name)
			}
		}
		all = append(all, a)
	}
	return all, nil
}

func settingsCommand(e *cli.Env) *cobra.Command {
	set := fileCommand(e, "set FILE", "Replace the mesh-wide settings", "Every node takes the settings, and what its own file says wins.",
		func(cmd *cobra.Command, text []byte) error {
			return edit(cmd, e, CommandSetSettings, text, func(o Outcome) string {
				if !o.Changed {
					return "The mesh has these settings already"
				}
				return "The settings are on their way to all nodes"
			})
		})
	diff := fileCommand(e, "diff FILE", "Show what `settings set FILE` would alter", "Nothing is published. A file that `set` would refuse is refused here too.",
		func(cmd *cobra.Command, text []byte) error {
			return cli.Show(cmd.Context(), e, CommandDiffSettings, text, func(all []Alteration) error {
				_, err := io.WriteString(e.Out, describe(all))
				return err
			})
		})
	show := cli.Command("show", "Print the mesh-wide settings", "The output is the file that was last set, byte for byte.",
		func(cmd *cobra.Command, _ []string) error {
			return cli.Show(cmd.Context(), e, CommandShowSettings, control.None{}, func(settings policy.Settings) error {
				if len(settings.Text) == 0 {
					e.Note("there are no mesh-wide settings")
				}
				_, err := e.Out.Write(settings.Text)
				return err
			})
		})
	cmd := cli.Command("settings", "Set, compare or show the settings of the whole mesh", "They are signed, and reach nodes that are off when those start.",
		func(cmd *cobra.Command, _ []string) error { return cmd.Help() })
	cmd.Args = cobra.NoArgs
	cmd.AddCommand(set, diff, show)
	return cmd
}

// fileCommand builds a command whose argument is a document of mesh-wide settings.
func fileCommand(e *cli.Env, use, short, long string, run func(*cobra.Command, []byte) error) *cobra.Command {
	cmd := e.OfferJSON(cli.Command(use, short, "FILE is YAML like a node's own file, or - for standard input.\n"+long,
		func(cmd *cobra.Command, args []string) error {
			text, err := readSettings(args[0], cmd.InOrStdin())
			if err != nil {
				return err
			}
			if err := checkSettings(text); err != nil {
				return fmt.Errorf("%s is not used:\n%w", args[0], err)
			}
			return run(cmd, text)
		}))
	cmd.ValidArgsFunction = nil
	return cmd
}

func readSettings(path string, stdin io.Reader) ([]byte, error) {
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, fmt.Errorf("%w; expected a YAML file of mesh-wide settings", err)
		}
		defer file.Close()
		stdin = file
	}
	return io.ReadAll(io.LimitReader(stdin, policy.MaxSettings+1))
}

func describe(all []Alteration) string {
	if len(all) == 0 {
		return "No setting would change.\n"
	}
	var b strings.Builder
	for _, a := range all {
		fmt.Fprintln(&b, a.Key)
		for _, item := range a.Removed {
			fmt.Fprintln(&b, "  -", control.Plain(item))
		}
		for _, item := range a.Added {
			fmt.Fprintln(&b, "  +", control.Plain(item))
		}
		if a.Effect != "" {
			fmt.Fprintln(&b, "  Effect:", a.Effect)
		}
		if len(a.KeptBy) > 0 {
			fmt.Fprintln(&b, "  Not on these, whose own files set it:", control.Plain(strings.Join(a.KeptBy, ", ")))
		}
	}
	return b.String()
}
