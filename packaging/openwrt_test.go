//go:build packages

package packaging

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// routers maps OpenWrt's architectures to QEMU's, with one of each compile.
var routers = map[string]string{
	"mipsel_74kc": "mipsel", "mips_24kc": "mips", "arm_cortex-a9": "arm", "aarch64_generic": "aarch64", "x86_64": "x86_64",
}

// architectures returns all that have packages.
func architectures(t *testing.T) []string {
	t.Helper()
	return strings.Fields(sh(t, "cut -d ' ' -f 2- packaging/openwrt/architectures"))
}

// unpack reads a gzipped tar as strictly as opkg does, which knows no PAX headers.
func unpack(t *testing.T, archive []byte) map[string][]byte {
	t.Helper()
	plain, err := gzip.NewReader(bytes.NewReader(archive))
	if err != nil {
		t.Fatal(err)
	}
	files := map[string][]byte{}
	for entries := tar.NewReader(plain); ; {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		if err != nil {
			t.Fatal(err)
		}
		if header.Format != tar.FormatGNU || header.Uid != 0 || !strings.HasPrefix(header.Name, "./") {
			t.Errorf("%s is in format %s and owned by %d", header.Name, header.Format, header.Uid)
		}
		if files[header.Name], err = io.ReadAll(entries); err != nil {
			t.Fatal(err)
		}
	}
}

func TestIpks(t *testing.T) {
	for arch, cpu := range routers {
		t.Run(arch, func(t *testing.T) {
			ipk, err := os.ReadFile(built(t, "smesh-agent", arch, "ipk"))
			if err != nil {
				t.Fatal(err)
			}
			outer := unpack(t, ipk)
			names := slices.Sorted(maps.Keys(outer))
			if !slices.Equal(names, []string{"./control.tar.gz", "./data.tar.gz", "./debian-binary"}) || string(outer["./debian-binary"]) != "2.0\n" {
				t.Fatalf("holds %v", names)
			}
			control, data := unpack(t, outer["./control.tar.gz"]), unpack(t, outer["./data.tar.gz"])
			contains(t, string(control["./control"]), "Package: smesh-agent\n", "Architecture: "+arch+"\n", "kmod-vxlan")
			contains(t, string(control["./conffiles"]), "/etc/smesh/agent.yaml")
			contains(t, string(data["./lib/upgrade/keep.d/smesh-agent"]), "/etc/smesh/")

			binary, program := data["./usr/bin/smesh-agent"], filepath.Join(t.TempDir(), "smesh-agent")
			if err := os.WriteFile(program, binary, 0o755); err != nil {
				t.Fatal(err)
			}
			if cpu == "arm" {
				t.Setenv("QEMU_CPU", "cortex-a9,vfp=off,neon=off") // as in Broadcom's routers
			}
			runsCheck(t, cpu, program)
			if !strings.Contains(string(control["./control"]), fmt.Sprintf("Installed-Size: %d\n", len(outer["./data.tar.gz"])*5/4)) {
				t.Errorf("opkg must look for somewhat more than %d bytes of flash:\n%s", len(ipk), control["./control"])
			}
			const mebibyte = 1 << 20
			binarySize, ipkSize := float64(len(binary))/mebibyte, float64(len(ipk))/mebibyte
			t.Logf("program %.2f MiB, ipk %.2f MiB", binarySize, ipkSize)
			if strings.HasPrefix(arch, "mips") && (binarySize > 10 || ipkSize > 3.2) {
				t.Error("too large for a router's flash: the limits are 10 and 3.2 MiB")
			}
		})
	}
}

func TestPackagesNameTheirArchitecture(t *testing.T) {
	common := []string{"mipsel_24kc", "mipsel_74kc", "mips_24kc", "arm_cortex-a7_neon-vfpv4", "arm_cortex-a9_vfpv3-d16",
		"arm_cortex-a15_neon-vfpv4", "aarch64_generic", "aarch64_cortex-a53", "aarch64_cortex-a72", "x86_64"}
	for _, arch := range common {
		ipk, apk := built(t, "smesh-agent", arch, "ipk"), built(t, "smesh-agent", arch, "apk")
		contains(t, sh(t, `tar -xzOf "$1" ./control.tar.gz | tar -xzO ./control`, ipk), "Architecture: "+arch+"\n")
		contains(t, sh(t, `tar -xzOf "$1" .PKGINFO; tar -tzf "$1"`, apk), "arch = "+arch+"\n", "depend = kmod-vxlan", ".post-upgrade", "usr/bin/smesh-agent")
	}
}

func TestOpenWrtScripts(t *testing.T) {
	t.Log(sh(t, unshare()+`packaging/testdata/ipk-life "$1"`, t.TempDir()))
}

func TestSetup(t *testing.T) {
	for _, radios := range []string{"2g", "2g 5g"} {
		t.Run(radios, func(t *testing.T) {
			t.Parallel()
			programs := t.TempDir()
			sh(t, `for deb in "$SMESH_DIST"/smesh-*_"$(dpkg --print-architecture)".deb; do dpkg-deb -x "$deb" "$1"; done`, programs)
			t.Log(sh(t, unshare()+`packaging/testdata/setup-life "$1" "$2/usr/bin" $3`, t.TempDir(), programs, radios))
		})
	}
}
