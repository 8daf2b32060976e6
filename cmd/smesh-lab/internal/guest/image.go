package guest

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

//go:embed init.sh
var initScript []byte

const imageName = "initramfs"

// networkModules picks the modules that a guest can load. All of them together
// would take longer to unpack than most jobs take to run.
var networkModules = regexp.MustCompile(`^kernel/(crypto|lib|net/(netfilter|netlink|ipv4|ipv6|bridge|sched|batman-adv))/` +
	`|/(veth|tun|dummy|ifb|macvlan|vxlan|wireguard|mac80211_hwsim|virtio_console)\.ko`)

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// image maps paths in the guest to files of the host.
type image map[string]string

// writeImage packs the guest's whole file system into dir.
func writeImage(ctx context.Context, dir string, m machine, job Job) error {
	files := m.tools
	for _, name := range append([]string{job.Command[0]}, job.Programs...) {
		if err := files.addProgram(ctx, name); err != nil {
			return err
		}
	}
	for _, path := range job.Files {
		files[path] = path
	}
	if err := files.addModules(m.kernel); err != nil {
		return err
	}
	tree := filepath.Join(dir, "tree")
	for inside, outside := range files {
		link := filepath.Join(tree, inside)
		if err := os.MkdirAll(filepath.Dir(link), 0o755); err != nil {
			return err
		}
		if err := os.Symlink(outside, link); err != nil {
			return err
		}
	}
	for name, script := range map[string][]byte{"init": initScript, "job": jobScript(job)} {
		if err := os.WriteFile(filepath.Join(tree, name), script, 0o700); err != nil {
			return err
		}
	}
	_, err := output(ctx, tree, "sh", "-c", "find . | cpio --create --format=newc --dereference --owner=0:0 >../"+imageName)
	return err
}

func jobScript(job Job) []byte {
	script := []byte("exec env")
	for _, word := range slices.Concat(job.Env, []string{filepath.Join(Bin, filepath.Base(job.Command[0]))}, job.Command[1:]) {
		script = fmt.Appendf(script, " '%s'", strings.ReplaceAll(word, "'", `'\''`))
	}
	return append(script, '\n')
}

func (files image) addProgram(ctx context.Context, name string) error {
	path, err := findProgram(name)
	if err != nil {
		return err
	}
	files[filepath.Join(Bin, filepath.Base(name))] = path
	libraries, _ := output(ctx, "", "ldd", path) // fails for a static program, which needs none
	for _, match := range libraryPath.FindAllStringSubmatch(libraries, -1) {
		files[match[1]] = match[1]
	}
	return nil
}

func (files image) addModules(k kernel) error {
	dependencies, err := os.ReadFile(filepath.Join(k.modules, "modules.dep"))
	if err != nil {
		return err
	}
	names := []string{"modules.dep.bin", "modules.alias.bin", "modules.builtin.bin", "modules.softdep"}
	for line := range strings.Lines(string(dependencies)) {
		if module, needs, _ := strings.Cut(line, ":"); networkModules.MatchString(module) {
			names = append(append(names, module), strings.Fields(needs)...)
		}
	}
	for _, name := range names {
		files[filepath.Join("/lib/modules", k.version, name)] = filepath.Join(k.modules, name)
	}
	return nil
}
