package guest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// kernel is an unpacked Debian kernel package.
type kernel struct {
	version string
	image   string
	modules string // the directory that holds modules.dep
}

// prepare installs the host's tools, and fetches the kernel unless it is cached.
func prepare(ctx context.Context, packages []string) (kernel, error) {
	gomod, err := output(ctx, "", "go", "env", "GOMOD")
	if err != nil || filepath.Base(gomod) != "go.mod" {
		return kernel{}, errors.New("a guest must be started within the SMesh source tree, with go on PATH")
	}
	root := filepath.Dir(gomod)
	packages = append([]string{"qemu-system-x86", "cpio", "kmod"}, packages...)
	if _, err := findProgram("busybox"); err != nil {
		packages = append(packages, "busybox") // which would remove busybox-static
	}
	if _, err := output(ctx, root, ".ci/install-packages", packages...); err != nil {
		return kernel{}, err
	}
	cache := filepath.Join(root, ".cache", "guest-kernel")
	if _, err := os.Stat(cache); errors.Is(err, os.ErrNotExist) {
		if err := fetchKernel(ctx, cache); err != nil {
			return kernel{}, fmt.Errorf("fetch Debian's kernel: %w", err)
		}
	}
	return findKernel(cache)
}

func findKernel(dir string) (kernel, error) {
	images, _ := filepath.Glob(filepath.Join(dir, "boot", "vmlinuz-*"))
	if len(images) != 1 {
		return kernel{}, fmt.Errorf("%s holds %d kernels, not one: delete it", dir, len(images))
	}
	version := strings.TrimPrefix(filepath.Base(images[0]), "vmlinuz-")
	return kernel{version: version, image: images[0], modules: filepath.Join(dir, "lib", "modules", version)}, nil
}

// fetchKernel unpacks the package without installing it. The cache appears
// only when it is whole, so an interrupted fetch is simply done again.
func fetchKernel(ctx context.Context, cache string) error {
	if err := os.MkdirAll(filepath.Dir(cache), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(cache), "fetch-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(work) }()
	deb, err := downloadKernel(ctx, work)
	if err != nil {
		// Debian withdraws old kernels, so stale lists are the likely cause.
		_, updateErr := output(ctx, work, "apt-get", "update")
		if deb, err = downloadKernel(ctx, work); err != nil {
			return errors.Join(err, updateErr)
		}
	}
	tree := filepath.Join(work, "tree")
	if _, err := output(ctx, work, "dpkg-deb", "--extract", deb, tree); err != nil {
		return err
	}
	// From Debian 13 on, the modules are under usr.
	if err := os.Symlink("usr/lib", filepath.Join(tree, "lib")); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	k, err := findKernel(tree)
	if err != nil {
		return err
	}
	depmod, err := findProgram("depmod")
	if err != nil {
		return err
	}
	if _, err := output(ctx, work, depmod, "--basedir", tree, k.version); err != nil {
		return err
	}
	if err := os.Rename(tree, cache); !errors.Is(err, os.ErrExist) { // else another run was first
		return err
	}
	return nil
}

var kernelPackage = regexp.MustCompile(`linux-image-\d[^\s,]*`)

func downloadKernel(ctx context.Context, dir string) (deb string, err error) {
	depends, err := output(ctx, dir, "apt-cache", "depends", "--important", "linux-image-amd64")
	if err != nil {
		return "", err
	}
	name := kernelPackage.FindString(depends)
	if name == "" {
		return "", errors.New("apt knows no linux-image-amd64: this needs Debian's package sources")
	}
	if _, err := output(ctx, dir, "apt-get", "download", name); err != nil {
		return "", err
	}
	debs, _ := filepath.Glob(filepath.Join(dir, "*.deb"))
	if len(debs) != 1 {
		return "", fmt.Errorf("downloading %s gave %d packages", name, len(debs))
	}
	return debs[0], nil
}
