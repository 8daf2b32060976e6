//go:build packages

package packaging

import (
	"path/filepath"
	"testing"
)

var programs = []string{"smesh-agent", "smesh-gateway"}

func TestDebsHoldAllTheirParts(t *testing.T) {
	for arch, cpu := range map[string]string{"amd64": "x86_64", "arm64": "aarch64"} {
		for _, program := range programs {
			root := t.TempDir()
			contains(t, sh(t, `dpkg-deb -X "$1" "$2"`, built(t, program, arch, "deb"), root),
				"man8/"+program+".8.gz", "man8/"+program+"-doctor.8.gz", "completions/"+program, "system/"+program+".service",
				"doc/"+program+"/docs/deployment.md", "applications.d/"+program, "services/"+program+".xml", "libexec/"+program+"/hostapd-radio")
			runsCheck(t, cpu, filepath.Join(root, "usr/bin", program))
		}
	}
}

func TestLintianFindsNoError(t *testing.T) {
	t.Log(sh(t, `lintian --allow-root --fail-on error "$SMESH_DIST"/*.deb`))
}

// install puts this machine's two .debs into a scratch root.
func install(t *testing.T) (root string) {
	t.Helper()
	root = t.TempDir()
	sh(t, `mkdir -p "$1/var/lib/dpkg"
		dpkg --root "$1" --log "$1/log" --force-script-chrootless --force-not-root -i "$SMESH_DIST"/*_"$(dpkg --print-architecture)".deb`, root)
	return root
}

func TestUnitsAreSoundAndHardened(t *testing.T) {
	root := install(t)
	sh(t, `mkdir -p "$1/bin"; cp /bin/sh "$1/bin/"; cp /lib/systemd/system/*.target "$1/lib/systemd/system/"`, root)
	for _, program := range programs {
		unit := filepath.Join(root, "lib/systemd/system", program+".service")
		if out := sh(t, `systemd-analyze verify --man=no --root "$1" "$2"`, root, unit); out != "" {
			t.Error(out)
		}
		// 0 is a locked cell and 100 no hardening at all.
		sh(t, `systemd-analyze security --offline=true --threshold 40 "$1"`, unit)
	}
}

// One run of the demo proves both the installed daemons and a fresh clone.
func TestCloneRunsTheWalkWithTheInstalledPrograms(t *testing.T) {
	t.Log(sh(t, `git clone -q "file://$PWD" "$1"; SMESH_BIN="$2/usr/bin" make -C "$1" demo`, t.TempDir(), install(t)))
}
