package node

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/dataplane"
	"smesh/shared/kernel"
	"smesh/shared/kernel/fastpath"
	"smesh/shared/linkstate"
	"smesh/shared/node/loop"
)

// busyRate is the packets a second from which a node is busy: about 80 Mbit/s of TCP.
const busyRate = 10_000

// fastPath keeps the fast path attached. The kernel holds its routing lock for
// milliseconds over each program that comes or goes, so that happens beside
// the loop, and by default only on a node that needs it.
type fastPath struct {
	node interface {
		loop.Doer
		Go(func())
		View() *linkstate.View
		Add(counter string, amount uint64)
		byFlow() bool
		tunnels(now time.Time) bool
	}
	options Options

	// forwarded is the kernel's count at the time counted.
	forwarded uint64
	counted   time.Time

	path *fastpath.Path
	// devices holds the newest list until the goroutine takes it.
	devices chan fastpath.Devices
	packets uint64
}

// busy reports on the time since the last count. That is costly, so an idle router takes none.
func (f *fastPath) busy(now time.Time) bool {
	if f.options.Role != config.Gateway && !f.node.tunnels(now) {
		return false
	}
	forwarded, err := kernel.Forwarded()
	if err != nil {
		return false
	}
	before, elapsed := f.forwarded, now.Sub(f.counted)
	f.forwarded, f.counted = forwarded, now
	return forwarded > before && float64(forwarded-before) > busyRate*max(elapsed, time.Second).Seconds()
}

// tend is called each second.
func (f *fastPath) tend(now time.Time, devices func() fastpath.Devices) {
	if when := f.options.Settings.Mesh.FastPath; f.devices == nil && !skipsQueues(f.options.Settings) && (when == config.Always || when == config.WhenBusy && f.busy(now)) {
		f.devices = make(chan fastpath.Devices, 1)
		f.offer(devices())
		f.node.Go(func() {
			if err := f.run(); err != nil {
				f.options.Log.Info("forwarding without the fast path, which needs Linux 6.6 and CAP_BPF", "error", err)
			}
		})
	}
	if f.path != nil {
		if packets, err := f.path.Packets(); err == nil {
			f.node.Add("fast_packets", packets-f.packets)
			f.packets = packets
		}
	}
}

// skipsQueues reports whether the fast path would take packets ahead of a queue's tap on the same device.
func skipsQueues(s config.Settings) bool {
	return s.Uplink.DownMbit > 0 || slices.ContainsFunc(dataplane.Ports(s.Access), func(p dataplane.Port) bool {
		network, _ := s.Network(cmp.Or(p.Network, config.DefaultNetwork))
		return network.UpMbit > 0 && p.Device == p.Interface
	})
}

func (f *fastPath) takeUsage(take func(client netip.Addr, up, down uint64)) {
	if f.path != nil {
		f.path.TakeUsage(take)
	}
}

func (f *fastPath) run() error {
	path, err := fastpath.Open(f.options.Role == config.Gateway, f.options.Settings.Mesh.Prefix, f.options.Prefix6)
	if err != nil {
		return err
	}
	defer path.Close()
	// The loop must hold the path for as long as there can be entries to flush.
	hand := func(p *fastpath.Path) {
		loop.Ask(f.node, func(time.Time) bool {
			f.path = p
			f.flush()
			return true
		})
	}
	hand(path)
	defer hand(nil)
	for {
		select {
		case <-f.node.Context().Done():
			return nil
		case devices := <-f.devices:
			if err := path.Attach(devices); err != nil {
				return err
			}
		}
	}
}

// offer follows each change of the interfaces.
func (f *fastPath) offer(devices fastpath.Devices) {
	if f.devices == nil {
		return
	}
	select {
	case <-f.devices:
	default:
	}
	f.devices <- devices
}

// flush follows each change to the kernel's forwarding.
func (f *fastPath) flush() {
	if f.path != nil && f.path.Flush(f.node.View().Self().Address, f.node.byFlow()) != nil {
		f.node.Add("kernel_errors", 1) // the entries soon expire by themselves
	}
}

// byFlow is true at first, since an earlier run's rules may still be placing flows.
func (n *Node) byFlow() bool { return !n.ready || n.plane.ByFlow() }

func (n *Node) devices() fastpath.Devices {
	tunnel, _ := n.Kernel.Link(kernel.TunnelDevice)
	devices := fastpath.Devices{Tunnel: tunnel.Index, OneWay: n.plane.OneWay()}
	for _, port := range dataplane.Ports(n.Settings.Access) {
		if link, exists := n.Kernel.Link(port.Device); exists {
			devices.Access = append(devices.Access, link.Index)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(n.kinds)) {
		if link, _ := n.Kernel.Link(string(name)); link.MAC != (addr.MAC{}) {
			devices.Backbone = append(devices.Backbone, link.Index)
		}
	}
	return devices
}
