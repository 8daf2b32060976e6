package radio

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smesh/shared/config"
)

func TestHookThatFailsOrHangsIsReported(t *testing.T) {
	for _, test := range []struct {
		script, want string
		limit        time.Duration
	}{
		{`test "$SMESH_SSID" = 'a b;c'`, "", time.Minute},
		{`printf 'no \033radio'; exit 3`, `exit status 3: no \x1bradio`, time.Minute},
		{`head -c 100000 /dev/zero | tr '\0' x; exit 1`, "xxx", time.Minute},
		{`echo "bad line: psk=open sesame"; exit 1`, "bad line: psk=<hidden>", time.Minute},
		{`echo "bad r0kh $SMESH_FT_KEY_1"; exit 1`, "bad r0kh <hidden>", time.Minute},
		{`sleep 60`, "did not end within 50ms", 50 * time.Millisecond},
	} {
		path := filepath.Join(t.TempDir(), "a hook")
		if err := os.WriteFile(path, []byte("#!/bin/sh\n"+test.script), 0o700); err != nil {
			t.Fatal(err)
		}
		got := ""
		s := config.Settings{Radio: config.Radio{Hook: path, WiFi: config.WiFi{Passphrase: "open sesame"}}}
		if _, err := runHook(t.Context(), s, []string{"SMESH_SSID=a b;c", "SMESH_FT_KEY_1=00ff"}, test.limit); err != nil {
			got = err.Error()
		}
		if (got == "") != (test.want == "") || !strings.Contains(got, test.want) || len(got) > 2*hookOutput {
			t.Errorf("%s: got %q, want %q", test.script, got, test.want)
		}
	}
}
