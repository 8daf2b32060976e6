package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// checkEvery is how long it may take to put back what somebody has deleted.
const checkEvery = 5 * time.Second

// ErrTaken says that a device has a queueing discipline which ours would have to replace.
var ErrTaken = errors.New("it has a queueing discipline of its owner's")

// Set is the queues that serve one purpose.
type Set struct {
	Queues []Queue
	// Report is told after each attempt whether they are all in place. It is called by Run.
	Report func(error)
}

// Remedy says what to do about an error that was reported.
func Remedy(err error) string {
	if errors.Is(err, ErrTaken) {
		return "delete that one, which `tc qdisc show` lists, or stop what sets it up, such as SQM"
	}
	return "install the modules ifb, sch_htb, sch_tbf, sch_ingress, cls_u32 and act_mirred (OpenWrt: kmod-ifb and kmod-sched-core), and for a gateway's shares cls_bpf"
}

// Keeper keeps the kernel's queues as wanted. It is safe for concurrent use.
type Keeper struct {
	mu    sync.Mutex
	sets  map[string]Set
	stale chan struct{}
}

// NewKeeper wants no queue.
func NewKeeper() *Keeper { return &Keeper{sets: map[string]Set{}, stale: make(chan struct{}, 1)} }

// Want replaces the set with a name.
func (k *Keeper) Want(name string, s Set) {
	k.mu.Lock()
	k.sets[name] = s
	k.mu.Unlock()
	k.Check()
}

// Check is to follow each change of the interfaces.
func (k *Keeper) Check() {
	select {
	case k.stale <- struct{}{}:
	default:
	}
}

// Run takes over what an earlier run left, and removes the part that is not wanted.
// When ctx ends the queues stay.
func (k *Keeper) Run(ctx context.Context) {
	var made map[key]object
	for swept := false; ; {
		k.mu.Lock()
		sets := slices.Collect(maps.Values(k.sets))
		k.mu.Unlock()
		var again <-chan time.Time
		if !swept || len(sets) > 0 {
			var err error
			made, err = apply(sets, made)
			swept, again = err == nil, time.After(checkEvery)
		}
		select {
		case <-ctx.Done():
			return
		case <-k.stale:
		case <-again:
		}
	}
}

// Cleanup removes all queues of ours. The devices get their default ones back.
func Cleanup() error {
	_, err := apply(nil, nil)
	return err
}

// apply takes and returns the objects that this run has put in place.
func apply(sets []Set, before map[key]object) (made map[key]object, _ error) {
	links, listErr := netlink.LinkList()
	for tries := 1; tries < 5 && errors.Is(listErr, netlink.ErrDumpInterrupted); tries++ {
		links, listErr = netlink.LinkList()
	}
	present, err := survey()
	if err := cmp.Or(listErr, err); err != nil {
		err = fmt.Errorf("list the queues: %w", err)
		for _, s := range sets {
			s.Report(err)
		}
		return before, err
	}
	indexes, names, spare := map[string]int{}, map[int]string{}, map[string]netlink.Link{}
	for _, link := range links {
		a := link.Attrs()
		if indexes[a.Name], names[a.Index] = a.Index, a.Name; strings.HasPrefix(a.Name, Prefix) {
			spare[a.Name] = link
		}
	}
	made = map[key]object{}
	for _, s := range sets {
		var failure error
		for _, q := range s.Queues {
			if strings.HasPrefix(q.Device, Prefix) {
				indexes[q.Device], err = bringUp(q.Device, spare[q.Device])
				delete(spare, q.Device)
				failure = cmp.Or(failure, err)
			}
			for _, o := range q.objects(indexes) {
				if made[o.key] != o && (!present[o.key] || before[o.key] != o) {
					if err := o.put(present[o.key]); err != nil {
						failure = cmp.Or(failure, fmt.Errorf("%s: %w", cmp.Or(names[o.device], q.Device), err))
						break
					}
				}
				made[o.key] = o
			}
		}
		s.Report(failure)
	}
	return made, sweep(present, made, spare)
}

// sweep removes taps before the devices that they lead to.
func sweep(present map[key]bool, keep map[key]object, devices map[string]netlink.Link) (failure error) {
	for _, message := range []uint16{unix.RTM_NEWTFILTER, unix.RTM_NEWTCLASS, unix.RTM_NEWQDISC} {
		for k := range present {
			if _, kept := keep[k]; k.message == message && !kept {
				if err := k.remove(); message != unix.RTM_NEWTCLASS { // a parent goes later, or with its queue
					failure = cmp.Or(failure, err)
				}
			}
		}
	}
	for _, link := range devices {
		failure = cmp.Or(failure, netlink.LinkDel(link))
	}
	if failure != nil {
		return fmt.Errorf("remove the queues: %w", failure)
	}
	return nil
}

// bringUp makes an IFB device if link is nil, and returns its index.
func bringUp(name string, link netlink.Link) (index int, err error) {
	if link == nil {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.Flags = name, net.FlagUp
		link = &netlink.Ifb{LinkAttrs: attrs}
		err = netlink.LinkAdd(link)
	} else if link.Attrs().Flags&net.FlagUp == 0 {
		err = netlink.LinkSetUp(link)
	}
	if err != nil {
		return 0, fmt.Errorf("the kernel refuses the IFB device %s: %w", name, err)
	}
	return link.Attrs().Index, nil
}

// Try reports whether the kernel takes a queue, which must have no taps but on
// its own device. It makes that device for the purpose, and removes it.
func Try(q Queue) error {
	link, _ := netlink.LinkByName(q.Device) // there is none, unless a daemon died here
	index, err := bringUp(q.Device, link)
	if err != nil {
		return err
	}
	for _, o := range q.objects(map[string]int{q.Device: index}) {
		err = cmp.Or(err, o.put(false))
	}
	return errors.Join(err, netlink.LinkDel(&netlink.Ifb{LinkAttrs: netlink.LinkAttrs{Index: index}}))
}
