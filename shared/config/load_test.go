package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"smesh/shared/addr"
)

const sample = `# Café on the corner
name: 0123
mesh:
  key_file: /etc/smesh/other.key # the café's
  interfaces: [mesh0]
access:
  interface: wlan0
  mode: steered
  isolate: true
dhcp:
  lease_time: 90m
  fixed:
    - {mac: 02:00:5e:10:00:01, address: 10.1.0.9, name: printer}
uplink:
  interface: eth0
  peers: [198.51.100.6, "gw.example.net:5000"]
  resolvers: [192.0.2.53]
web:
  listen: off
`

func sampleSettings() Settings {
	s := Defaults()
	s.Name = "0123"
	s.Mesh.KeyFile, s.Mesh.Interfaces = "/etc/smesh/other.key", []string{"mesh0"}
	s.Access.Interface, s.Access.Mode, s.Access.Isolate = "wlan0", Steered, true
	s.DHCP.LeaseTime = 90 * time.Minute
	s.DHCP.Fixed = []FixedLease{{addr.MAC{2, 0, 0x5e, 0x10, 0, 1}, netip.MustParseAddr("10.1.0.9"), "printer"}}
	s.Uplink.Interface = "eth0"
	s.Uplink.Peers = []Peer{{"198.51.100.6", DefaultUplinkPort}, {"gw.example.net", 5000}}
	s.Uplink.Resolvers = []netip.AddrPort{netip.MustParseAddrPort("192.0.2.53:53")}
	s.Web.Listen = netip.AddrPort{}
	return s
}

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "node.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantSettings(t *testing.T, path string, meshWide string, want Settings) {
	t.Helper()
	got, err := LoadOver(path, Gateway, []byte(meshWide))
	if err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%s\nwant\n%s", format(got, Gateway), format(want, Gateway))
	}
}

func TestEnvironmentBeatsFileBeatsMeshWide(t *testing.T) {
	t.Setenv("SMESH_MESH_KEY_FILE", "/keys/a")
	t.Setenv("SMESH_MESH_INTERFACES", "a0, b0")
	t.Setenv("SMESH_MESH_WIRED", "[b0]")
	t.Setenv("SMESH_RADIO_CHANNEL", "11")
	want := sampleSettings()
	want.Mesh.KeyFile, want.Mesh.Interfaces, want.Mesh.Wired = "/keys/a", []string{"a0", "b0"}, []string{"b0"}
	want.Radio = Radio{WiFi: WiFi{SSID: "Town Hall"}, Channel: 11}
	wantSettings(t, save(t, sample), "dhcp: {lease_time: 5m}\nradio: {ssid: Town Hall, channel: 6}", want)
}

func TestBadVariableIsNamed(t *testing.T) {
	t.Setenv("SMESH_UPLINK_PORT", "70000")
	_, err := Load(save(t, sample), Gateway)
	if err == nil || !strings.Contains(err.Error(), `SMESH_UPLINK_PORT: uplink.port: found "70000"`) {
		t.Fatalf("got %v", err)
	}
}

func TestRelativePathsFollowTheFile(t *testing.T) {
	path := save(t, sample+"run_dir: run\n")
	want := sampleSettings()
	want.RunDir = filepath.Join(filepath.Dir(path), "run")
	wantSettings(t, path, "", want)
	if text, _ := Effective(path, Gateway, nil); !strings.Contains(text, "run_dir: run\n") {
		t.Errorf("the printed settings depend on the file's place:\n%s", text)
	}
}

func TestMeshWideRefusesLocalSettings(t *testing.T) {
	allowed := "mesh: {prefix: 172.16.0.0/12}\naccess: {isolate: yes}\nhandoff: {decay: 0.5}\ndhcp: {dns: 192.0.2.1}\nradio: {ssid: x, channel: 1}"
	if err := CheckMeshWide([]byte(allowed)); err != nil {
		t.Error(err)
	}
	for _, doc := range []string{"radio: {hook: /bin/sh}", "Radio.Hook: /bin/sh", "name: x", "mesh: {key_file: /k}", "uplink: {port: 9}"} {
		if err := CheckMeshWide([]byte(doc)); err == nil || !strings.Contains(err.Error(), "cannot be set for the whole mesh") {
			t.Errorf("CheckMeshWide(%q) = %v", doc, err)
		}
		if _, err := LoadOver(save(t, sample), Gateway, []byte(doc)); err == nil {
			t.Errorf("LoadOver took %q", doc)
		}
	}
}

// FuzzLoad also holds that whatever loads is printed as text that loads to the same.
func FuzzLoad(f *testing.F) {
	for _, seed := range []string{sample, utf16Text(sample, true), "uplink.interface: a\nname: 'null'\nradio: {ssid: ' a: #b '}", "a: &a [*a]", "---\n---\n", "\t"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		first, err := load("fuzz", data, Gateway, nil)
		if err != nil {
			return
		}
		text := format(first, Gateway)
		if strings.Contains(text, Hidden) {
			return
		}
		second, err := load("printed", []byte(text), Gateway, nil)
		if err != nil || format(second, Gateway) != text {
			t.Fatalf("%v, from:\n%s", err, text)
		}
	})
}

func TestMeshWideSettingOfALaterVersionIsSkipped(t *testing.T) {
	const doc = "dhcp: {novelty: 1}"
	wantSettings(t, save(t, sample), doc, sampleSettings())
	if CheckMeshWide([]byte(doc)) == nil {
		t.Error("an unknown setting may be published")
	}
}

func TestSalvageFindsTheDirectoriesInABrokenFile(t *testing.T) {
	for _, damage := range []string{"namex: a\n", "\tname: a\n", "mesh: [\n"} {
		s, err := Salvage(save(t, "run_dir: /r\n"+damage+"state_dir: /s\n"), Agent)
		if err != nil || s.RunDir != "/r" || s.StateDir != "/s" {
			t.Errorf("%q: got %s and %s, %v", damage, s.RunDir, s.StateDir, err)
		}
	}
}

func TestStateIsKeptInFlashOnOpenWrt(t *testing.T) {
	defer func(old string) { openWrtMark = old }(openWrtMark)
	openWrtMark = save(t, "")
	want := sampleSettings()
	want.StateDir, want.RunDir = "/etc/smesh/state", "/var/run/smesh"
	wantSettings(t, save(t, sample), "", want)
}
