// Package shares_test checks fair shares, caps and usage on the real daemons.
package shares_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/shared/node/control"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const patience = labtest.Patience

func tc(t *testing.T, n *lab.Node, command string) string {
	t.Helper()
	out, err := n.Run("tc", strings.Fields(command)...)
	labtest.Must(t, err)
	return out
}

// awaitWarning waits until a warning with some text stands, or no longer does.
func awaitWarning(t *testing.T, l *lab.Lab, n *lab.Node, text string, stands bool) {
	t.Helper()
	labtest.Must(t, l.Await(patience, func() error {
		status, err := n.Status()
		if err == nil && stands != slices.ContainsFunc(status.Warnings, func(w control.Warning) bool { return strings.Contains(w.Text, text) }) {
			err = fmt.Errorf("the warnings are %v", status.Warnings)
		}
		return err
	}))
}

func cleanUp(t *testing.T, n *lab.Node) {
	t.Helper()
	n.Stop()
	_, err := n.Output(n.Command("cleanup"))
	labtest.Must(t, err)
}
