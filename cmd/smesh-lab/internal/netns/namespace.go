// Package netns makes network namespaces that have no name. Each lives only as
// long as a descriptor or a process holds it, so none outlasts the lab.
package netns

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Namespace is one network namespace.
type Namespace struct {
	// Netlink reads and changes the namespace's links, addresses and routes.
	Netlink *netlink.Handle
	file    *os.File
}

// New returns a namespace with its loopback up and forwarding off.
func New() (*Namespace, error) {
	ns := new(Namespace)
	err := onSpareThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("create a network namespace: %w", err)
		}
		if ns.file, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		if ns.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return errors.Join(err, ns.file.Close())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	// A new namespace inherits the machine's IPv4 switches.
	if err := errors.Join(ns.Up("lo"), ns.Sysctl("net.ipv4.ip_forward", "0")); err != nil {
		return nil, errors.Join(err, ns.Close())
	}
	return ns, nil
}

// Close lets the kernel remove the namespace once its last process has ended.
func (ns *Namespace) Close() error {
	ns.Netlink.Close()
	return ns.file.Close()
}

// FD returns the namespace's descriptor, which is valid until Close.
func (ns *Namespace) FD() int { return int(ns.file.Fd()) }

// Do runs f in the namespace. Sockets that f opens and processes that it starts
// stay there afterwards. Goroutines that it starts are NOT in the namespace.
func (ns *Namespace) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := unix.Setns(ns.FD(), unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// onSpareThread runs f on a thread that ends with it. The thread could not be
// brought back: from a user namespace there is no way into the machine's network.
func onSpareThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		err := errors.New("the function ended its goroutine, as t.Fatal does")
		defer func() { result <- err }()
		err = f()
	}()
	return <-result
}

// The main thread cannot end, and /proc/self shows its namespace. Keeping the
// main goroutine on it keeps it from onSpareThread.
func init() { runtime.LockOSThread() }

// Run runs a command to its end and returns all that it printed.
func (ns *Namespace) Run(name string, args ...string) (string, error) {
	return ns.Output(exec.Command(name, args...))
}

// Output is Run for a command that needs a context, input or an environment.
func (ns *Namespace) Output(cmd *exec.Cmd) (string, error) {
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	err := ns.Do(cmd.Start)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", strings.Join(cmd.Args, " "), err, bytes.TrimSpace(out.Bytes()))
	}
	return out.String(), err
}

// Nft applies an nftables script.
func (ns *Namespace) Nft(script string) error {
	cmd := exec.Command("nft", "-f", "-")
	cmd.Stdin = strings.NewReader(script)
	_, err := ns.Output(cmd)
	return err
}

// Sysctl sets a kernel switch such as net.ipv4.ip_forward.
func (ns *Namespace) Sysctl(name, value string) error {
	if !strings.HasPrefix(name, "net.") {
		return fmt.Errorf("%s belongs to the whole machine; only net.* belongs to a namespace", name)
	}
	return ns.Do(func() error {
		return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0)
	})
}
