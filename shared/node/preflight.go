package node

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/config"
	"smesh/shared/node/host"
)

// preflight finds what it can before anything is changed.
func preflight(s config.Settings) error {
	errs := []error{checkPrivileges(), checkAccess(s)}
	for _, i := range host.Interfaces(s) {
		if !slices.ContainsFunc(s.Access.Ports(), func(p config.Port) bool { return p.Interface == i.Name }) {
			errs = append(errs, checkNoPort(i.Setting, i.Name))
		}
	}
	if _, err := os.Stat("/proc/sys/net/ipv6"); err != nil {
		errs = append(errs, errors.New("the kernel has no IPv6, which backbone links need for their link-local addresses: "+
			"load the module ipv6, or boot without ipv6.disable=1"))
	}
	return errors.Join(errs...)
}

func checkPrivileges() error {
	var caps [2]unix.CapUserData
	const needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0]); err == nil && caps[0].Effective&needed != needed {
		return errors.New("no permission to change the network: run as root, or with the capabilities CAP_NET_ADMIN and CAP_NET_RAW")
	}
	return nil
}

func checkAccess(s config.Settings) error {
	err := host.Takeover(s)
	for _, port := range s.Access.Ports() {
		err = cmp.Or(err, checkNoPort(port.Setting(), port.Interface), checkBridgeFilter(s, port))
	}
	return err
}

func checkNoPort(setting, name string) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil // it is taken when it appears
	}
	if master := host.Master(link); master != nil && master.Type() == "bridge" {
		return fmt.Errorf("%s: %s is a port of the bridge %s, which takes all its packets: name the bridge, or take the port out of it",
			setting, name, master.Attrs().Name)
	}
	return nil
}

// checkBridgeFilter refuses the one set-up in which NAT cannot work. The switch
// is not ours to turn off, because another firewall may rely on it.
func checkBridgeFilter(s config.Settings, port config.Port) error {
	if s.Uplink.Interface == "" || s.Access.Mode != config.Associated {
		return nil
	}
	link, err := netlink.LinkByName(port.Interface)
	if err != nil || link.Type() != "bridge" {
		return nil
	}
	if value, _ := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-iptables"); strings.TrimSpace(string(value)) != "1" {
		return nil
	}
	return fmt.Errorf("%s: br_netfilter tracks the packets of the bridge %s before a gateway can translate them: "+
		"set net.bridge.bridge-nf-call-iptables to 0, or name an interface that is no bridge", port.Setting(), port.Interface)
}

func lockRunDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("run_dir: %w: name a directory that can be created", err)
	}
	lock, err := os.Open(filepath.Clean(dir))
	if err != nil {
		return nil, fmt.Errorf("run_dir: %w", err)
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = lock.Close()
		return nil, fmt.Errorf("another daemon is running with run_dir %s: stop it first, or give each its own", dir)
	}
	return lock, nil
}
