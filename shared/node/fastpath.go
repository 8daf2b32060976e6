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

// fast keeps the fast path attached. The kernel takes milliseconds over each
// interface, so that happens beside the loop, and not before there is traffic.
type fast struct {
	// wanted is set by the first tunnelled packet.
	wanted bool
	path   *fastpath.Path
	// devices holds the newest list until the goroutine takes it.
	devices chan fastpath.Devices
	done    chan struct{}
	packets uint64
}

// tendFastPath is called each second.
func (n *Node) tendFastPath() {
	f := &n.fast
	if f.wanted && f.done == nil && n.Settings.Mesh.FastPath {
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
