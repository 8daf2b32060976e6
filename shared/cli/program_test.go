package cli

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"smesh/shared/config"
	"smesh/shared/trust/membership"
)

// site is a gateway's directory, with a settings file in it.
type site struct {
	*testing.T
	program program
	dir     string
}

func newSite(t *testing.T) *site {
	n := &site{t, program{name: "smesh-gateway", role: config.Gateway, stored: func(string) (none membership.Membership, _ error) { return none, nil }}, t.TempDir()}
	n.set("name: first")
	return n
}

func (n *site) path(name string) string { return filepath.Join(n.dir, name) }

func (n *site) write(name, text string) {
	n.Helper()
	if err := os.WriteFile(n.path(name), []byte(text), 0o600); err != nil {
		n.Fatal(err)
	}
}

func (n *site) read(name string) string {
	n.Helper()
	text, err := os.ReadFile(n.path(name))
	if err != nil {
		n.Fatal(err)
	}
	return string(text)
}

func (n *site) set(more string) {
	n.write("node.yaml", "run_dir: .\nmesh.key_file: mesh.key\nuplink.interface: lo\n"+more+"\n")
}

// transcript is a stream that a test can read while a command writes it.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

type process struct {
	out, err transcript
	cancel   context.CancelFunc
	wait     func() int
}

func (n *site) start(args ...string) *process {
	ctx, cancel := context.WithCancel(n.Context())
	p, code := &process{cancel: cancel}, make(chan int, 1)
	p.wait = sync.OnceValue(func() int { return <-code })
	program := n.program // a test may change it for the next command
	go func() { code <- execute(ctx, program, append(args, "-c", n.path("node.yaml")), &p.out, &p.err) }()
	n.Cleanup(func() { p.wait() })
	return p
}

func (n *site) want(code int, args ...string) (stdout, stderr string) {
	n.Helper()
	p := n.start(args...)
	if got := p.wait(); got != code {
		n.Fatalf("%v exited with %d, not %d\n%s%s", args, got, code, &p.out, &p.err)
	}
	return p.out.String(), p.err.String()
}

func (n *site) await(stream *transcript, text string) {
	n.Helper()
	for deadline := time.Now().Add(20 * time.Second); !strings.Contains(stream.String(), text); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.Fatalf("no %q in:\n%s", text, stream)
		}
	}
}

func (n *site) contains(text string, parts ...string) {
	n.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			n.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func TestCheckPrintsSettingsThatLoadAgain(t *testing.T) {
	n := newSite(t)
	withoutKey, note := n.want(0, "check")
	n.contains(note, "note: the key was not checked")
	key, _ := n.want(0, "keygen")
	n.write("mesh.key", key)
	n.write("node.yaml", withoutKey)
	if again, note := n.want(0, "check"); again != withoutKey || note != "" {
		t.Errorf("first:\n%s\nthen:\n%s%s", withoutKey, again, note)
	}
	if other, _ := n.want(0, "keygen"); other == key {
		t.Error("keygen repeats itself")
	}
}

func TestCheckNamesAnAllowedNetworkThatTheMeshHides(t *testing.T) {
	n := newSite(t)
	n.set("uplink.allow_private: [10.20.0.0/16, 10.0.3.0/24]")
	_, note := n.want(0, "check")
	if n.contains(note, "10.0.3.0/24 overlaps mesh.prefix", "give every node a mesh.prefix"); strings.Contains(note, "10.20.0.0") {
		t.Errorf("a network that is reached is named: %s", note)
	}
}

func TestCheckListsADamagedKeyWithTheOtherMistakes(t *testing.T) {
	n := newSite(t)
	n.set("log_level: loud")
	n.write("mesh.key", "AAAA")
	out, mistakes := n.want(1, "check")
	n.contains(mistakes, "node.yaml: line 4: log_level", "mesh.key: not a mesh key")
	if out != "" {
		t.Errorf("printed settings all the same:\n%s", out)
	}
}

func TestCheckUsesTheMeshWideSettingsThatItMayRead(t *testing.T) {
	n := newSite(t)
	n.program.stored = func(string) (membership.Membership, error) {
		return membership.Membership{}, fmt.Errorf("state: %w", fs.ErrPermission)
	}
	_, note := n.want(0, "check")
	n.contains(note, "mesh-wide settings are left out")
	n.set("dhcp.fixed: {mac: 02-00-00-00-00-01, address: 172.17.0.1}")
	n.program.stored = func(string) (membership.Membership, error) {
		return membership.Membership{Settings: []byte("mesh.prefix: 172.16.0.0/12")}, nil
	}
	out, _ := n.want(0, "check")
	n.contains(out, "prefix: 172.16.0.0/12", "address: 172.17.0.1")
}

func TestInitLosesNothing(t *testing.T) {
	n := newSite(t)
	old := n.read("node.yaml")
	flags := []string{"init", "--uplink", "wan0", "--mesh", "a0,b0", "--key-file", "mesh.key", "--new-key"}
	_, refusal := n.want(1, flags...)
	n.contains(refusal, "exists already", "--force")
	_, refusal = n.want(1, "init", "--force", "--uplink", "wan0", "--access", "wan0")
	n.contains(refusal, "one job", "nothing was written")

	n.want(0, append(flags, "--force")...)
	out, note := n.want(0, "check")
	n.contains(out, "interfaces: [a0, b0]", "interface: wan0")
	if info, err := os.Stat(n.path("mesh.key")); err != nil || info.Mode().Perm() != 0o600 || note != "" {
		t.Errorf("key file: %v, %v, %s", info, err, note)
	}
	key := n.read("mesh.key")
	n.want(1, flags...)
	if n.read("mesh.key") != key || n.read("node.yaml.old") != old {
		t.Error("the key or the old settings were lost")
	}
}

func TestInitReplacesThePackagesUntouchedFile(t *testing.T) {
	n := newSite(t)
	blank, _ := config.Example(config.Gateway, nil)
	n.write("node.yaml", blank)
	n.want(0, "init", "--uplink", "wan0")
	n.contains(n.read("node.yaml"), "\n  interface: wan0\n")
	n.write("node.yaml", "# As an earlier version had it.\n"+blank)
	n.want(0, "init", "--uplink", "wan0")
}

func TestCleanupWorksAfterABadEdit(t *testing.T) {
	n := newSite(t)
	n.set("\tname: [")
	var cleaned string
	n.program.cleanup = func(s config.Settings) error { cleaned = s.RunDir; return nil }
	if n.want(0, "cleanup"); cleaned != n.dir {
		t.Errorf("cleaned up for %q", cleaned)
	}
}

func TestWrongUsageIsExplained(t *testing.T) {
	n := newSite(t)
	for args, want := range map[string]string{"statsu": "status", "run now": "takes no arguments", "check --json": "check --help", "status": "not running"} {
		_, message := n.want(1, strings.Fields(args)...)
		n.contains(message, want)
	}
}

func TestMisspeltVariableIsPointedOut(t *testing.T) {
	t.Setenv("SMESH_MESH_KEYFILE", "/k")
	n := newSite(t)
	_, note := n.want(0, "check")
	n.contains(note, "SMESH_MESH_KEYFILE is no setting, and is ignored; did you mean mesh.key_file?")
}
