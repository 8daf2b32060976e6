package kernel

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Switch is a sysctl, as its path under /proc/sys/net.
type Switch string

// IPv4Switch names one of an interface's IPv4 switches.
func IPv4Switch(device, name string) Switch { return Switch("ipv4/conf/" + device + "/" + name) }

// IPv6Switch names one of an interface's IPv6 switches.
func IPv6Switch(device, name string) Switch { return Switch("ipv6/conf/" + device + "/" + name) }

// NeighbourSwitch names one of the switches of an interface's IPv6 neighbour discovery.
func NeighbourSwitch(device, name string) Switch { return Switch("ipv6/neigh/" + device + "/" + name) }

// ConntrackSwitch names one of connection tracking's switches.
func ConntrackSwitch(name string) Switch { return Switch("netfilter/nf_conntrack_" + name) }

// Number reads a switch. One that cannot be read is 0.
func (s Switch) Number() int {
	text, _ := s.read()
	n, _ := strconv.Atoi(text)
	return n
}

// Writable is false for a switch of the whole machine, when seen from a container.
func (s Switch) Writable() bool { return unix.Access(s.path(), unix.W_OK) == nil }

// Write sets a switch at once. Cleanup does not know of it.
func (s Switch) Write(value string) error {
	if s == forwardAll {
		return writeForwardAll(value)
	}
	return s.write(value)
}

func (s Switch) write(value string) error { return os.WriteFile(s.path(), []byte(value), 0o600) }

func (s Switch) path() string { return filepath.Join("/proc/sys/net", string(s)) }

// SetSwitch wants a switch to have a value. Cleanup restores the old one.
func (k *Kernel) SetSwitch(s Switch, value string) { k.switches.set(s, value) }

// RaiseSwitch wants a switch to have a number, or any higher one.
func (k *Kernel) RaiseSwitch(s Switch, least int) { k.SetSwitch(s, atLeast+strconv.Itoa(least)) }

const atLeast = ">="

// Route wants an interface to forward IPv4 by routes that need not be
// symmetric. The kernel uses the higher of an interface's rp_filter and the
// global one, so the loose setting, 2, overrides a strict one.
func (k *Kernel) Route(device string) {
	k.SetSwitch(IPv4Switch(device, "forwarding"), "1")
	k.SetSwitch(IPv4Switch(device, "rp_filter"), "2")
}

// RouteUnchecked is Route for an interface whose sources need no check. It spares
// each packet a second lookup of routes, unless the global filter is on.
func (k *Kernel) RouteUnchecked(device string) {
	k.Route(device)
	k.SetSwitch(IPv4Switch(device, "rp_filter"), leastFilter)
	k.SetSwitch(IPv4Switch(device, "accept_local"), "1")
}

// leastFilter is a value that follows the global rp_filter: off if that is off,
// else loose. The kernel reports a change of it, and all switches are written again.
const leastFilter = "least"

func (s Switch) read() (string, error) {
	raw, err := os.ReadFile(s.path())
	return strings.TrimSpace(string(raw)), err
}

func (k *Kernel) writeSwitch(s Switch, value string) error {
	if s == forwardAll {
		if !k.adopted { // the fence must come first
			return nil
		}
		if err := k.fence(); err != nil {
			return err
		}
	}
	if value == leastFilter {
		if value, _ = IPv4Switch("all", "rp_filter").read(); value != "0" {
			value = "2"
		}
	}
	old, err := s.read()
	if err != nil {
		return wrap(except(err, fs.ErrNotExist), "read a kernel switch") // its interface is away
	}
	if least, ok := strings.CutPrefix(value, atLeast); ok {
		n, _ := strconv.Atoi(least)
		value = strconv.Itoa(max(n, s.Number()))
	}
	if old == value {
		return nil
	}
	if _, noted := k.journal.Switches[s]; !noted {
		k.journal.Switches[s], k.journal.changed = old, true
	}
	return wrap(s.Write(value), "set a kernel switch (/proc/sys/net must be writable)")
}

func (k *Kernel) restoreSwitch(s Switch) error {
	old, noted := k.journal.Switches[s]
	if !noted {
		return nil
	}
	delete(k.journal.Switches, s)
	k.journal.changed = true
	return wrap(except(s.Write(old), fs.ErrNotExist), "restore a kernel switch")
}

// Forwarded counts the packets that the kernel has routed on. Unlike the
// counters of interfaces, it can be read without the kernel's routing lock.
func Forwarded() (uint64, error) {
	text, err := os.ReadFile("/proc/thread-self/net/snmp")
	if err != nil {
		return 0, err
	}
	// The first line names the fields of the second.
	names, rest, _ := strings.Cut(string(text), "\n")
	at, values := slices.Index(strings.Fields(names), "ForwDatagrams"), strings.Fields(rest)
	if at < 0 || at >= len(values) {
		return 0, errors.New("the kernel does not count forwarded packets")
	}
	count, err := strconv.ParseUint(values[at], 10, 64)
	return count + forwarded6(), err
}

// forwarded6 is 0 on a kernel that does not tell.
func forwarded6() (count uint64) {
	text, _ := os.ReadFile("/proc/thread-self/net/snmp6")
	if _, rest, ok := strings.Cut(string(text), "Ip6OutForwDatagrams"); ok {
		_, _ = fmt.Sscan(rest, &count)
	}
	return count
}
