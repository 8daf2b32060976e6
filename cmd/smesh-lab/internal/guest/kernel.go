package guest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
)

// kernel is an unpacked Debian kernel package.
type kernel struct {
	tree    string // where it is unpacked
	version string
	image   string
	modules string // the directory that holds modules.dep
}

// downloader puts the packages of a kernel, and of what comes with it, into dir.
type downloader func(ctx context.Context, dir string) error

// preparing keeps guests that start together from running apt together.
var preparing sync.Mutex

// prepare installs the host's tools, and fetches a kernel unless it is cached under the name.
func prepare(ctx context.Context, packages []string, name string, download downloader) (kernel, error) {
	preparing.Lock()
	defer preparing.Unlock()
	gomod, err := output(ctx, "", "go", "env", "GOMOD")
	if err != nil || filepath.Base(gomod) != "go.mod" {
		return kernel{}, errors.New("a guest must be started within the SMesh source tree, with go on PATH")
	}
	root := filepath.Dir(gomod)
	packages = append([]string{"cpio", "kmod"}, packages...)
	if _, err := output(ctx, root, ".ci/install-packages", packages...); err != nil {
		return kernel{}, err
	}
	cache := filepath.Join(root, ".cache", name)
	if _, err := os.Stat(cache); errors.Is(err, os.ErrNotExist) {
		if err := fetchKernel(ctx, cache, download); err != nil {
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
	return kernel{tree: dir, version: version, image: images[0], modules: filepath.Join(dir, "lib", "modules", version)}, nil
}

// fetchKernel unpacks the packages without installing them. The cache appears
// only when it is whole, so an interrupted fetch is simply done again.
func fetchKernel(ctx context.Context, cache string, download downloader) error {
	if err := os.MkdirAll(filepath.Dir(cache), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(cache), "fetch-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(work) }()
	if err := download(ctx, work); err != nil {
		return err
	}
	tree := filepath.Join(work, "tree")
	debs, _ := filepath.Glob(filepath.Join(work, "*.deb"))
	for _, deb := range debs {
		if _, err := output(ctx, work, "dpkg-deb", "--extract", deb, tree); err != nil {
			return err
		}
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

func downloadKernel(ctx context.Context, dir string) error {
	if downloadListedKernel(ctx, dir) == nil {
		return nil
	}
	// Debian withdraws old kernels, so stale lists are the likely cause.
	_, updateErr := output(ctx, dir, "apt-get", "update")
	if err := downloadListedKernel(ctx, dir); err != nil {
		return errors.Join(err, updateErr)
	}
	return nil
}

func downloadListedKernel(ctx context.Context, dir string) error {
	depends, err := output(ctx, dir, "apt-cache", "depends", "--important", "linux-image-amd64")
	if err != nil {
		return err
	}
	name := kernelPackage.FindString(depends)
	if name == "" {
		return errors.New("apt knows no linux-image-amd64: this needs Debian's package sources")
	}
	_, err = output(ctx, dir, "apt-get", "download", name)
	return err
}
