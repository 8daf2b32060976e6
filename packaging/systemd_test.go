//go:build packages

package packaging

import "testing"

// underSystemd runs a script of testdata in a container. First, prepare puts what else it needs into $1.
func underSystemd(t *testing.T, prepare, script, argument string) {
	t.Helper()
	files := t.TempDir()
	sh(t, `cp "$SMESH_DIST"/smesh-*_"$(dpkg --print-architecture)".deb "$1"`+"\n"+prepare, files, argument)
	out := sh(t, `packaging/testdata/container "$@"`, files, script, argument)
	t.Log(out)
	contains(t, out, "- passed")
}

func TestUnderSystemdWithAFirewall(t *testing.T) {
	t.Parallel()
	// The firewall is only downloaded: installed, it would guard this machine.
	const download = `mkdir -p "$1/$2/partial"
		download() { apt-get -qq -o Debug::NoLocking=1 -o "Dir::Cache::archives=$1/$2" install --download-only --reinstall --no-install-recommends "$2"; }
		download "$@" || { apt-get -qq update; download "$@"; }`
	for _, firewall := range []string{"ufw", "firewalld"} {
		t.Run(firewall, func(t *testing.T) {
			t.Parallel()
			underSystemd(t, download, "deb-firewall", firewall)
		})
	}
}

func TestUnderSystemdFromTheReleaseToThePurge(t *testing.T) {
	t.Parallel()
	// The release's own script builds its package, cut down to this machine's gateway.
	underSystemd(t, `mkdir "$1/source"
		git archive 20d447245267513fae19d176f7af318b9ba7b665 | tar -x -C "$1/source"
		sed -i "/^stage_deb agent/d; /pack deb smesh-agent/d; s/in amd64 arm64/in $(dpkg --print-architecture)/
			/^cp -R packaging.openwrt/,/^done/d" "$1/source/packaging/build"
		GIT_DIR=/nowhere "$1/source/packaging/build" "$1/released"`, "deb-life", "")
}
