// Package hosts_test checks how the real daemons treat the machines that they run on.
package hosts_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/node/control"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// chain links nodes that stand 100 m apart. Their names say which are gateways and relays.
func chain(names ...string) scenario.Scenario {
	s := scenario.Scenario{Links: scenario.Chain(names...)}
	for i, name := range names {
		n := scenario.Node{Name: name, At: scenario.Point{100 * float64(i), 0}, Relay: strings.HasPrefix(name, "relay")}
		if strings.HasPrefix(name, "gw") {
			n.Uplink = &scenario.Uplink{}
		}
		s.Nodes = append(s.Nodes, n)
	}
	return s
}

var exit = scenario.Node{Name: "exit", Relay: true, Uplink: &scenario.Uplink{Exit: true}}

func shell(t *testing.T, n *lab.Node, script string) string {
	t.Helper()
	out, err := n.Run("sh", "-ec", script)
	labtest.Must(t, err)
	return out
}

func command(t *testing.T, n *lab.Node, args ...string) string {
	t.Helper()
	out, err := n.Output(n.Command(args...))
	labtest.Must(t, err)
	return strings.TrimSpace(out)
}

// awaitWarning waits until a ready node has a warning with a word, or has none.
func awaitWarning(t *testing.T, l *lab.Lab, n *lab.Node, word string, wanted bool) {
	t.Helper()
	labtest.Must(t, l.Await(labtest.Patience, func() error {
		s, err := n.Status()
		has := slices.ContainsFunc(s.Warnings, func(w control.Warning) bool { return strings.Contains(w.Text, word) })
		if err == nil && (!s.Ready || has != wanted) {
			err = fmt.Errorf("%s: want a warning with %q to be %v, in %v", n.Name, word, wanted, s.Warnings)
		}
		return err
	}))
}

// remember returns a check that the node's kernel is as it is now.
func remember(t *testing.T, n *lab.Node) (unchanged func()) {
	t.Helper()
	before, err := n.Snapshot()
	labtest.Must(t, err)
	return func() {
		t.Helper()
		after, err := n.Snapshot()
		labtest.Must(t, err)
		if diff := cmp.Diff(before, after); diff != "" {
			t.Errorf("%s has changed:\n%s", n.Name, diff)
		}
	}
}
