// Package hwsim gives a lab emulated Wi-Fi radios: the kernel's whole 802.11
// stack on mac80211_hwsim. It loads that module, so it is for use in a guest.
//
// Left to itself the module gives every receiver of a frame the same signal.
// So the frames pass through this process, which keeps a signal for each pair.
package hwsim

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mdlayher/genetlink"

	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/shared/addr"
)

// Medium is the air between the radios. Only one can exist at a time.
type Medium struct {
	conn   *genetlink.Conn
	family uint16
	closed atomic.Bool
	done   chan error

	mu     sync.Mutex
	radios []*Radio
}

// Radio is one radio with one interface.
type Radio struct {
	*netns.Namespace
	// Name is the interface's.
	Name string
	MAC  addr.MAC

	hearers map[*Radio]int // dBm; guarded by the medium
	// fast says that its last authentication was a fast transition.
	fast bool
}

// New makes a stock of radios, none of which hears another.
func New(radios int) (*Medium, error) {
	if out, err := exec.Command("modprobe", "mac80211_hwsim", fmt.Sprint("radios=", radios)).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("load mac80211_hwsim: %w: %s", err, out)
	}
	m := &Medium{done: make(chan error, 1)}
	if err := m.register(); err != nil {
		return nil, fmt.Errorf("take over the frames of mac80211_hwsim: %w", err)
	}
	go func() { m.done <- m.relay() }()
	return m, nil
}

// Close removes the radios.
func (m *Medium) Close() error {
	m.closed.Store(true)
	return errors.Join(m.conn.Close(), <-m.done, exec.Command("rmmod", "mac80211_hwsim").Run())
}

// Add moves a radio from the stock into a namespace. Its interface gets the
// given name, and is down.
func (m *Medium) Add(ns *netns.Namespace, name string) (*Radio, error) {
	stock, _ := filepath.Glob("/sys/class/ieee80211/*/device/net/*")
	if len(stock) == 0 {
		return nil, errors.New("all the radios are in use")
	}
	iface := filepath.Base(stock[0])
	phy, err := os.ReadFile(filepath.Join(stock[0], "phy80211", "name"))
	if err != nil {
		return nil, err
	}
	const inTransit = "radio" // the namespace may have an interface of the old name
	for _, args := range [][]string{
		{"ip", "link", "set", iface, "name", inTransit},
		{"iw", "phy", string(phy[:len(phy)-1]), "set", "netns", "name", fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.FD())},
	} {
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%v: %w: %s", args, err, out)
		}
	}
	link, err := ns.Netlink.LinkByName(inTransit)
	if err != nil {
		return nil, err
	}
	radio := &Radio{Namespace: ns, Name: name, MAC: addr.MAC(link.Attrs().HardwareAddr), hearers: map[*Radio]int{}}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.radios = append(m.radios, radio)
	return radio, ns.Netlink.LinkSetName(link, name)
}

// SetSignal makes two radios hear each other at this many dBm. However weak
// the signal, no frame is lost.
func (m *Medium) SetSignal(a, b *Radio, dBm int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	a.hearers[b], b.hearers[a] = dBm, dBm
}

// Part takes two radios out of each other's range.
func (m *Medium) Part(a, b *Radio) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(a.hearers, b)
	delete(b.hearers, a)
}

// Iw runs `iw dev NAME` with these arguments.
func (r *Radio) Iw(args ...string) error {
	_, err := r.Run("iw", slices.Concat([]string{"dev", r.Name}, args)...)
	return err
}

// id is the address by which the module knows the radio.
func (r *Radio) id() addr.MAC {
	id := r.MAC
	id[0] |= 0x40
	return id
}
