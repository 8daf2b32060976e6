package guest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// BigEndianArch is the GOARCH of a big-endian guest. Debian has no big-endian MIPS.
const BigEndianArch = "s390x"

// The tools are those of a release, and the kernel is its backport, which is new
// enough for the fast path. The release's own QEMU gets that kernel's checksums
// wrong, so such a host unpacks the backported QEMU too.
const (
	toolsSuite  = "bookworm"
	kernelSuite = toolsSuite + "-backports"
)

func bigEndianMachine(ctx context.Context) (machine, error) {
	m := machine{
		qemu: "qemu-system-s390x",
		options: []string{
			"-cpu", "max", "-serial", "file:console", "-device", "virtio-serial-ccw",
			"-chardev", "stdio,id=output", "-device", "virtconsole,chardev=output",
			"-chardev", "file,id=status,path=status", "-device", "virtconsole,chardev=status",
		},
		ports: "console=ttysclp0 output=hvc0 status=hvc1",
		tools: image{},
	}
	release, err := hostRelease(ctx)
	if err != nil {
		return machine{}, err
	}
	install := m.qemu
	if release == toolsSuite {
		install = "qemu-system-x86" // for the libraries of the backported QEMU
	}
	if m.kernel, err = prepare(ctx, []string{install}, "guest-"+BigEndianArch, downloadBigEndian); err != nil {
		return machine{}, err
	}
	if release == toolsSuite {
		m.qemu = filepath.Join(m.kernel.tree, "usr/bin", m.qemu)
	}
	for _, path := range []string{"bin/busybox", "bin/ip", "usr/sbin/nft", "sbin/ethtool"} {
		m.tools[filepath.Join(Bin, filepath.Base(path))] = filepath.Join(m.kernel.tree, path)
	}
	m.tools[filepath.Join(Bin, "modprobe")] = filepath.Join(m.kernel.tree, "bin/kmod")
	for _, dir := range []string{"lib", "usr/lib"} {
		libraries, _ := filepath.Glob(filepath.Join(m.kernel.tree, dir, "s390x-linux-gnu", "*.so.*"))
		for _, library := range libraries {
			m.tools[filepath.Join("/lib", filepath.Base(library))] = library
		}
	}
	return m, nil
}

func hostRelease(ctx context.Context) (string, error) {
	return output(ctx, "", "sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME")
}

// downloadBigEndian gets a kernel and tools from the host's Debian mirror, with
// an apt state of its own, so the host never learns of the other architecture.
func downloadBigEndian(ctx context.Context, dir string) error {
	release, err := hostRelease(ctx)
	if err != nil {
		return err
	}
	mirrors, err := output(ctx, dir, "apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)", "Release: "+release, "Component: main")
	if err != nil || mirrors == "" {
		return errors.Join(errors.New("this needs Debian's package sources"), err)
	}
	var sources []byte
	for _, suite := range []string{toolsSuite, kernelSuite} {
		sources = fmt.Appendf(sources, "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg target=Packages] %s %s main\n", strings.Fields(mirrors)[0], suite)
	}
	if err := os.WriteFile(filepath.Join(dir, "sources.list"), sources, 0o600); err != nil {
		return err
	}
	apt := func(tool string, args ...string) (string, error) {
		for _, option := range []string{
			"Dir::Etc::SourceList=" + filepath.Join(dir, "sources.list"), "Dir::Etc::SourceParts=/dev/null",
			"Dir::State=" + dir, "Dir::State::status=/dev/null", "Dir::Cache=" + dir, "Dir::Cache::Archives=" + dir,
			"APT::Architecture=" + BigEndianArch, "APT::Architectures=" + BigEndianArch + "," + runtime.GOARCH,
			"Debug::NoLocking=true",
		} {
			args = append(args, "-o", option)
		}
		return output(ctx, dir, tool, args...)
	}
	if _, err := apt("apt-get", "update", "--error-on=any"); err != nil {
		return err
	}
	depends, err := apt("apt-cache", "depends", "--important", "linux-image-"+BigEndianArch+"/"+kernelSuite)
	if err != nil {
		return err
	}
	download := []string{"download", kernelPackage.FindString(depends)}
	if release == toolsSuite {
		download = append(download, "qemu-system-s390x:"+runtime.GOARCH+"/"+kernelSuite, "qemu-system-data/"+kernelSuite)
	}
	if _, err := apt("apt-get", download...); err != nil {
		return err
	}
	_, err = apt("apt-get", "install", "--yes", "--download-only", "--no-install-recommends", "busybox", "iproute2", "kmod", "nftables", "ethtool")
	return err
}
