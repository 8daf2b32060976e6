//go:build wifi

package guest

import (
	"strings"
	"testing"
)

func TestOutputAndStatusComeBackFromAGuestWithNoNetwork(t *testing.T) {
	var out strings.Builder
	status, err := Run(t.Context(), Job{
		Command: []string{"dash", "-c", `echo "$WORD" $(ls /sys/class/net); modprobe batman-adv && exit 7`},
		Env:     []string{"WORD=it's $only"},
		Output:  &out,
	})
	if want := "it's $only lo\n"; err != nil || status != 7 || out.String() != want {
		t.Errorf("got %q, status %d, %v; want %q, status 7", &out, status, err, want)
	}
}
