// Package kernel takes the wanted state of devices, addresses, switches, rules,
// routes, neighbours and nftables tables, and applies the difference over
// netlink. It adopts what an earlier run left and repairs what others delete.
//
// A Kernel belongs to one goroutine. Its setters only record; Apply does the work.
package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// Protocol marks our routes and rules.
const Protocol = 79

// The devices that the daemons create.
const (
	TunnelDevice    = "smesh0"
	AccessDevice    = "smesh-ap"
	WireGuardDevice = "smesh-wg"
	WireDevice      = "smesh-wire"
)

// Kernel is the wanted state, and the means to bring it about.
type Kernel struct {
	handle      *netlink.Handle
	routeWriter routeWriter
	journal     *journal
	links       map[string]Link
	nft         tables

	devices    []Device
	switches   ledger[Switch, string]
	addresses  ledger[Address, struct{}]
	rules      ledger[Rule, struct{}]
	routes     ledger[routeKey, Route]
	neighbours ledger[neighbourKey, addr.MAC]
	// isolated names the bridges whose ports are kept apart.
	isolated       []string
	filtersBridges struct {
		asked bool
		err   error
	}
	// byDevice says that the kernel can forward IPv6 from single devices. If not, forwarding lists ours.
	byDevice   bool
	forwarding []string

	// adopted is false while an earlier run's forwarding must be left alone.
	adopted bool
	// bare says that no earlier run has left any tables.
	bare         bool
	damaged      bool
	devicesStale bool
	portsStale   bool
}

// Open connects to the kernel, and changes nothing. What has to be undone by
// Cleanup is noted in runDir, which like that state lasts until a reboot.
func Open(runDir string) (*Kernel, error) {
	j, err := openJournal(runDir)
	if err != nil {
		return nil, err
	}
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	writer, err := openRouteWriter()
	if err != nil {
		handle.Close()
		return nil, err
	}
	k := &Kernel{handle: handle, routeWriter: writer, journal: j, bare: noTables(), byDevice: canForwardByDevice()}
	k.nft = tables{layouts: map[nft.TableID]nft.Table{}, sets: map[setKey]*elements{}, stale: map[nft.TableID]bool{}}
	if _, err := k.readLinks(); err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

// Close leaves the kernel forwarding as it is.
func (k *Kernel) Close() {
	k.handle.Close()
	k.routeWriter.close()
	k.nft.disconnect()
}

// Adopt says that the wanted state is now complete. Until then Apply touches
// only devices, addresses, switches and, if there were none, tables. It removes nothing.
func (k *Kernel) Adopt() { k.adopted, k.damaged = true, true }

// Apply makes the kernel match the wanted state. Its cost follows what has
// changed, unless Notice has seen damage. After an error, Retry and Apply again.
func (k *Kernel) Apply() error {
	var errs []error
	if k.adopted && !k.links[TunnelDevice].Up {
		// No packet may leave the tunnel before the rules that translate and guard it.
		errs = append(errs, k.nft.apply(), k.rules.apply(k.addRule, k.deleteRule))
	} else if !k.adopted && k.bare {
		// Neighbours that have not noticed a reboot send packets that no route awaits yet.
		errs = append(errs, k.nft.apply())
	}
	if k.damaged || k.devicesStale {
		errs = append(errs, k.applyDevices())
	}
	if k.damaged {
		errs = append(errs, k.survey())
	}
	if k.damaged || k.portsStale {
		errs = append(errs, k.applyPorts())
	}
	k.damaged, k.devicesStale, k.portsStale = false, false, false
	errs = append(errs,
		k.switches.apply(k.writeSwitch, k.restoreSwitch),
		k.addresses.apply(k.addAddress, k.deleteAddress),
		k.journal.save(),
	)
	if k.adopted {
		errs = append(errs,
			k.neighbours.apply(k.replaceNeighbour, k.deleteNeighbour),
			k.applyRoutes(),
			k.nft.apply(),
			k.rules.apply(k.addRule, k.deleteRule),
		)
	}
	return errors.Join(errs...)
}

// Pending reports whether the next Apply may change how packets are forwarded.
func (k *Kernel) Pending() bool {
	return k.damaged || k.devicesStale || k.nft.rebuild || k.nft.dirty ||
		len(k.switches.dirty)+len(k.addresses.dirty)+len(k.rules.dirty)+len(k.routes.dirty)+len(k.neighbours.dirty) > 0
}

// Retry makes the next Apply check everything.
func (k *Kernel) Retry() { k.damaged = true }

// survey marks all that is wanted, and all of ours that is there, for another look.
func (k *Kernel) survey() error {
	k.switches.touchAll()
	k.addresses.touchAll()
	if !k.adopted {
		return nil
	}
	for path := range k.journal.Switches {
		k.switches.touch(path)
	}
	for _, a := range k.journal.Addresses {
		k.addresses.touch(a)
	}
	k.neighbours.touchAll()
	return errors.Join(k.surveyRules(), k.surveyRoutes())
}

// ledger is one kind of wanted state, with the keys that may differ in the kernel.
type ledger[K, V comparable] struct {
	want  map[K]V
	dirty map[K]struct{}
}

func (l *ledger[K, V]) set(key K, value V) {
	if old, ok := l.want[key]; ok && old == value {
		return
	}
	if l.want == nil {
		l.want = map[K]V{}
	}
	l.want[key] = value
	l.touch(key)
}

func (l *ledger[K, V]) unset(key K) {
	if l.wants(key) {
		delete(l.want, key)
		l.touch(key)
	}
}

func (l *ledger[K, V]) wants(key K) bool {
	_, ok := l.want[key]
	return ok
}

func (l *ledger[K, V]) touch(key K) {
	if l.dirty == nil {
		l.dirty = map[K]struct{}{}
	}
	l.dirty[key] = struct{}{}
}

func (l *ledger[K, V]) touchAll() {
	for key := range l.want {
		l.touch(key)
	}
}

// apply returns the first error, and goes on after it.
func (l *ledger[K, V]) apply(put func(K, V) error, remove func(K) error) (first error) {
	for key := range l.dirty {
		var err error
		if value, ok := l.want[key]; ok {
			err = put(key, value)
		} else {
			err = remove(key)
		}
		first = cmp.Or(first, err)
	}
	l.dirty = nil
	return first
}

// except drops the errors which only say that the work was done already.
func except(err error, harmless ...error) error {
	for _, h := range harmless {
		if errors.Is(err, h) {
			return nil
		}
	}
	return err
}

func wrap(err error, format string, args ...any) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), err)
}

// Host returns the prefix that holds only a.
func Host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
