//go:build packages

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// sh runs a script at the top of the checkout, with args as $1 and so on.
func sh(t *testing.T, script string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = ".."
	cmd.Env = append(os.Environ(), "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// unshare returns the command that gives a script root's rights in namespaces
// of its own, which end with it.
func unshare() string {
	const command = "unshare --mount --net --pid --fork --kill-child --mount-proc "
	if os.Geteuid() != 0 {
		return command + "--map-root-user "
	}
	return command
}

// built returns the one package of a program for an architecture.
func built(t *testing.T, program, arch, format string) string {
	t.Helper()
	pattern := filepath.Join(os.Getenv("SMESH_DIST"), program+"_*_"+arch+"."+format)
	found, _ := filepath.Glob(pattern)
	if len(found) != 1 {
		t.Fatalf("%s matches %v; run `make test-packages`", pattern, found)
	}
	return found[0]
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// runsCheck runs a packaged program under qemu-user.
func runsCheck(t *testing.T, cpu, program string) {
	t.Helper()
	out := sh(t, `export SMESH_MESH_INTERFACES=mesh0 SMESH_UPLINK_INTERFACE=eth0 SMESH_STATE_DIR="$3"
		echo 'dhcp.fixed: {mac: 02-00-00-00-00-01, address: 10.1.2.9}' >"$3/node.yaml"
		qemu-$1-static "$2" check --config "$3/node.yaml"; qemu-$1-static "$2" version`, cpu, program, t.TempDir())
	contains(t, out, "interfaces: [mesh0]", "address: 10.1.2.9", "version "+sh(t, "packaging/version"))
}

func TestChecksumsCoverEveryPackage(t *testing.T) {
	out := sh(t, `cd "$SMESH_DIST"; sha256sum --check --strict SHA256SUMS`)
	if got := strings.Count(out, ": OK"); got != 4+2*len(architectures(t)) {
		t.Errorf("%d packages:\n%s", got, out)
	}
}

func TestAnotherPlaceAndTimeGiveTheSameBytes(t *testing.T) {
	sh(t, `umask 077
		git clone -q "file://$PWD" "$1/copy"
		git ls-files -z --cached --others --exclude-standard | tar -c --null -T - --ignore-failed-read | tar -x -m -C "$1/copy"
		TZ=Asia/Tokyo "$1/copy/packaging/build" "$1/dist"
		diff "$SMESH_DIST/SHA256SUMS" "$1/dist/SHA256SUMS"
		diff -r "$SMESH_DIST/feed" "$1/dist/feed"`, t.TempDir())
}

func TestWireFormatOnBigEndianMIPS(t *testing.T) {
	out := sh(t, "packaging/go-for mips test -short -exec qemu-mips-static ./shared/wire ./shared/wire/seal")
	contains(t, out, "ok  \tsmesh/shared/wire", "ok  \tsmesh/shared/wire/seal")
}
