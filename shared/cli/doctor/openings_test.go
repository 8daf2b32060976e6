package doctor

import (
	"slices"
	"testing"

	"smesh/shared/addr"
	"smesh/shared/config"
)

func TestOpeningsCoverEveryNetwork(t *testing.T) {
	plan, _ := addr.NewPlan(addr.DefaultPrefix)
	for mode, device := range map[config.Mode]string{config.Associated: "smesh-ap-guest", config.Beacon: "br-guest"} {
		e := &exam{Settings: config.Defaults(), role: config.Gateway}
		e.Access.Mode, e.Access.Networks, e.Uplink.Interface = mode, []config.Port{{Network: "guest", Interface: "br-guest"}}, "eth0"
		for _, out := range []string{"smesh0", "eth0"} {
			if !slices.ContainsFunc(e.openings(plan), func(o opening) bool { return o.in.name == device && o.out.name == out }) {
				t.Errorf("%s: nothing opens the way from %s to %s", mode, device, out)
			}
		}
	}
}
