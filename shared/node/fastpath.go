package node

import (
	"maps"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/fastpath"
	"smesh/shared/kernel"
)

// busyRate is the packets a second from which a node is busy: about 80 Mbit/s of TCP.
const busyRate = 10_000

// fast keeps the fast path attached. The kernel holds its routing lock for
// milliseconds over each program that comes or goes, so that happens beside
// the loop, and by default only on a node that needs it.
type fast struct {
	// forwarded is the kernel's count at the time counted.
	forwarded uint64
	counted   time.Time

	path *fastpath.Path
	// devices holds the newest list until the goroutine takes it.
	devices chan fastpath.Devices
	done    chan struct{}
	packets uint64
}

func (f *fast) wanted(now time.Time, when config.FastPath) bool {
	return when == config.Always || when == config.WhenBusy && f.busy(now)
}

// busy reports on the time since its last call.
func (f *fast) busy(now time.Time) bool {
	forwarded, err := kernel.Forwarded()
	if err != nil {
		return false
	}
	before, elapsed := f.forwarded, now.Sub(f.counted)
	f.forwarded, f.counted = forwarded, now
	return forwarded > before && float64(forwarded-before) > busyRate*max(elapsed, time.Second).Seconds()
}

// tendFastPath is called each second.
func (n *Node) tendFastPath(now time.Time) {
	f := &n.fast
	if f.done == nil && f.wanted(now, n.Settings.Mesh.FastPath) {
		f.devices, f.done = make(chan fastpath.Devices, 1), make(chan struct{})
		n.offerDevices()
		go func() {
			defer close(f.done)
			if err := n.runFastPath(); err != nil {
				n.Log.Info("forwarding without the fast path, which needs Linux 6.6 and CAP_BPF", "error", err)
			}
		}()
	}
	if f.path != nil {
		if packets, err := f.path.Packets(); err == nil {
			n.Add("fast_packets", packets-f.packets)
			f.packets = packets
		}
	}
}

func (n *Node) runFastPath() error {
	path, err := fastpath.Open(n.Plan.Prefix(), n.Role == config.Gateway)
	if err != nil {
		return err
	}
	defer path.Close()
	// The loop must hold the path for as long as there can be passes to void.
	hand := func(p *fastpath.Path) {
		Ask(n, func(time.Time) bool {
			n.fast.path = p
			n.voidPasses()
			return true
		})
	}
	hand(path)
	defer hand(nil)
	for {
		select {
		case <-n.ctx.Done():
			return nil
		case devices := <-n.fast.devices:
			if err := path.Attach(devices); err != nil {
				return err
			}
		}
	}
}

// offerDevices follows each change of the interfaces.
func (n *Node) offerDevices() {
	if n.fast.devices == nil {
		return
	}
	tunnel, _ := n.Kernel.Link(kernel.TunnelDevice)
	access, _ := n.Kernel.Link(dataplane.AccessDevice(n.Settings.Access))
	devices := fastpath.Devices{Tunnel: tunnel.Index, Access: access.Index}
	for _, name := range slices.Sorted(maps.Keys(n.links)) {
		if link, _ := n.Kernel.Link(name); link.MAC != (addr.MAC{}) {
			devices.Backbone = append(devices.Backbone, link.Index)
		}
	}
	select {
	case <-n.fast.devices:
	default:
	}
	n.fast.devices <- devices
}

// voidPasses follows each change to the kernel's forwarding.
func (n *Node) voidPasses() {
	if n.fast.path != nil && n.fast.path.Void(n.View().Self().Address) != nil {
		n.Count("kernel_errors") // the passes soon expire by themselves
	}
}

// awaitFastPath returns once a node that has ended is rid of it.
func (n *Node) awaitFastPath() {
	if n.fast.done != nil {
		<-n.fast.done
	}
}
