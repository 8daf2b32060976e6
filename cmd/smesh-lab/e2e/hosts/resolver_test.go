package hosts_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/google/go-cmp/cmp"

	"smesh/cmd/smesh-lab/internal/labtest"
)

// The script runs with an empty /etc and /tmp of its own. Its resolvectl only says what it is told.
func TestResolverScriptPutsBackWhatItChanged(t *testing.T) {
	t.Parallel()
	script, err := os.ReadFile("../../../../packaging/resolver")
	labtest.Must(t, err)
	const (
		before = `cd /; mount -t tmpfs none /etc; mount -t tmpfs none /tmp; PATH=/tmp:$PATH; file=/etc/resolv.conf
			printf '#!/bin/sh\necho "$*"\n' >/tmp/resolvectl; chmod +x /tmp/resolvectl;`
		after = `; resolver() { busybox sh -c "$0" resolver "$@"; cat $file 2>/dev/null || echo none; }
			resolver; resolver 10.0.0.9 >/dev/null; resolver 10.0.0.1; resolver`
		lines = "\nnameserver 10.0.0.1\n# smesh end\n"
		stub  = "nameserver 127.0.0.53\n"
	)
	for host, want := range map[string]string{
		"true":                         "none\n# smesh begin, new file" + lines + "none\n",
		": >$file":                     "# smesh begin" + lines,
		"printf unended >$file":        "unended# smesh begin" + lines + "unendedunended",
		"printf '" + stub + "' >$file": "revert smesh0\n" + stub + "dns smesh0 10.0.0.1\ndefault-route smesh0 yes\n" + stub + "revert smesh0\n" + stub,
		": >/etc/openwrt_release; mkdir /tmp/resolv.conf.d; file=/tmp/resolv.conf.d/resolv.conf.auto; echo wan >$file": "wan\n# smesh begin" + lines + "wan\nwan\n",
	} {
		out, err := exec.Command("unshare", "--mount", "sh", "-ec", before+host+after, string(script)).CombinedOutput()
		if diff := cmp.Diff(want, string(out)); err != nil || diff != "" {
			t.Errorf("after %s: %v\n%s", host, err, diff)
		}
	}
}
