package conntrack

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"smesh/gateway/owner"
	"smesh/shared/kernel"
)

const (
	// The table is sized for so many stations at their limit, or so small a part of the memory.
	fullStations = 16
	memoryShare  = 16
	entrySize    = 400 // bytes, with its buckets
	// leastStations at their limit fit any table: a small one lowers the limit.
	leastStations = 4

	// Above crowded percent of the table, clients lose connections until it is at relieved.
	crowded  = 90
	relieved = 75
	// spared is how many connections any client keeps, whatever else fills the table.
	spared = 64

	watchEvery = time.Second
)

var (
	size    = kernel.ConntrackSwitch("max")
	buckets = kernel.ConntrackSwitch("buckets")
	used    = kernel.ConntrackSwitch("count")
)

// Watcher is what Room needs of its node.
type Watcher interface {
	Every(time.Duration, func(time.Time))
	Warn(name, text, remedy string)
	Clear(name string)
}

// Room sizes the kernel's table, and watches it. It belongs to the node's loop.
type Room struct{ perStation, limit int }

// MakeRoom calls changed when Limit has changed, and full while the table is nearly full.
func MakeRoom(n Watcher, k *kernel.Kernel, perStation int, changed func(time.Time), full func()) *Room {
	r, wanted := &Room{perStation: perStation}, wantedSize(perStation, memory())
	entries := size.Number()
	if size.Writable() && entries > 0 {
		k.RaiseSwitch(buckets, wanted)
		k.RaiseSwitch(size, wanted)
		entries = max(entries, wanted)
	}
	r.fit(entries)
	n.Every(watchEvery, func(now time.Time) {
		entries, before := size.Number(), r.limit
		if r.fit(entries); r.limit != before {
			changed(now)
		}
		if r.limit < perStation {
			n.Warn("conntrack_size", fmt.Sprintf("the kernel tracks only %d connections, so a client gets %d and not %d", entries, r.limit, perStation),
				fmt.Sprintf("on the host, run `sysctl -w net.netfilter.nf_conntrack_max=%d`, or lower uplink.max_flows_per_client", leastStations*perStation))
		} else {
			n.Clear("conntrack_size")
		}
		if entries > 0 && used.Number() > entries/100*crowded {
			full()
		}
	})
	return r
}

// Limit is the most flows that one station may have.
func (r *Room) Limit() int { return r.limit }

// fit takes 0 for a table with no bound.
func (r *Room) fit(entries int) {
	if r.limit = r.perStation; entries > 0 {
		r.limit = max(1, min(r.limit, entries/leastStations))
	}
}

func wantedSize(perStation int, memory uint64) int {
	const leastWanted = 1 << 16 // for the many clients of a mesh with a low limit
	return int(min(uint64(max(fullStations*perStation, leastWanted)), memory/memoryShare/entrySize))
}

func memory() uint64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info)                          // fails only for a bad pointer
	return uint64(info.Unit) * uint64(info.Totalram) //nolint:unconvert // 32 bits on some machines
}

// Eviction is what was done about a table that was nearly full.
type Eviction struct {
	Size, Deleted int
	// Heaviest had the most connections, and Had says how many.
	Heaviest netip.Addr
	Had      int
}

// surplus picks at least excess connections if it can: the closed ones, and then
// always from the client that has the most, those with no reply first.
func surplus(connections []Connection, excess int) (picked []Connection, e Eviction) {
	open, all := map[netip.Addr][]Connection{}, map[netip.Addr]int{}
	for _, c := range connections {
		client := owner.ClientOf(c.Client)
		if all[client]++; all[client] > e.Had {
			e.Heaviest, e.Had = client, all[client]
		}
		if c.Closed {
			picked = append(picked, c)
		} else {
			open[client] = append(open[client], c)
		}
	}
	lists := slices.SortedFunc(maps.Values(open), func(a, b []Connection) int { return cmp.Compare(len(b), len(a)) })
	for i, list := range lists {
		replied := slices.DeleteFunc(slices.Clone(list), func(c Connection) bool { return !c.Replied })
		lists[i] = append(replied, slices.DeleteFunc(list, func(c Connection) bool { return c.Replied })...)
	}
	for level := e.Had; level > spared && len(picked) < excess; level-- {
		for i := 0; i < len(lists) && len(lists[i]) >= level; i++ {
			picked = append(picked, lists[i][level-1])
		}
	}
	return picked, e
}

func (w *Worker) evict(j jobs) error {
	e := Eviction{Size: size.Number()}
	if !j.evict || used.Number() <= e.Size/100*crowded {
		return nil
	}
	connections, err := Both(w.table)
	picked, found := surplus(connections, used.Number()-e.Size/100*relieved)
	for _, c := range picked {
		err = cmp.Or(err, w.table.Delete(c))
	}
	e.Deleted, e.Heaviest, e.Had = len(picked), found.Heaviest, found.Had
	w.owners.Evicted(e)
	return err
}
