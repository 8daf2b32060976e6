// Package fastpath lets packets skip the kernel's routing and firewall where
// their outcome is known. Its eBPF programs decide nothing. A packet that takes
// the long way, and leaves, earns a pass with its headers and its interface.
// Packets like it are given the same, until the pass expires or is voided.
//
// The mesh works the same without it, and it leaves nothing behind a daemon.
package fastpath

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Devices are a node's interfaces by their indexes, with 0 for one that is missing.
type Devices struct {
	// Backbone and Access must have Ethernet headers.
	Backbone       []int
	Access, Tunnel int
}

// Path is the programs and their passes. Void and Packets may run beside Attach.
type Path struct {
	tables
	gateway bool
	sources map[string]code

	epochs   uint32
	programs map[string]*ebpf.Program
	attached map[hook]link.Link
}

type hook struct {
	device  int
	side    ebpf.AttachType
	program string
}

// Open makes a path that is attached nowhere.
func Open(mesh netip.Prefix, gateway bool) (*Path, error) {
	p := &Path{gateway: gateway, programs: map[string]*ebpf.Program{}, attached: map[hook]link.Link{}}
	for m, spec := range map[**ebpf.Map]ebpf.MapSpec{
		&p.passes:   {Name: "smesh_passes", Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: passSize, MaxEntries: passCount},
		&p.state:    {Name: "smesh_state", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1},
		&p.repeated: {Name: "smesh_repeated", Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: 8, MaxEntries: 1},
	} {
		var err error
		if *m, err = ebpf.NewMap(&spec); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	p.sources = map[string]code{
		"relay": p.repeat(relay()), "admit": p.repeat(admit(mesh)), "deliver": p.repeat(deliver()),
		"wrap": p.repeat(wrap()), "unwrap": p.repeat(unwrap()),
		"leaving": p.learnLeaving(), "emerging": p.learnEmerging(),
	}
	return p, nil
}

func (p *Path) hooks(d Devices) []hook {
	const in, out = ebpf.AttachTCXIngress, ebpf.AttachTCXEgress
	var all []hook
	var unwrapping string
	switch {
	case p.gateway:
		all, unwrapping = []hook{{d.Tunnel, out, "wrap"}, {d.Tunnel, in, "emerging"}}, "unwrap"
	case d.Access != 0:
		all, unwrapping = []hook{{d.Access, out, "leaving"}, {d.Access, in, "admit"}}, "deliver"
	}
	for _, device := range d.Backbone {
		all = append(all, hook{device, out, "leaving"}, hook{device, in, "relay"}, hook{device, in, unwrapping})
	}
	return slices.DeleteFunc(all, func(h hook) bool { return h.device == 0 || h.program == "" })
}

// Attach puts the programs on these devices and no others.
func (p *Path) Attach(d Devices) error {
	wanted := p.hooks(d)
	for h, l := range p.attached {
		if !slices.Contains(wanted, h) {
			_ = l.Close() // its device has gone
			delete(p.attached, h)
		}
	}
	for _, h := range wanted {
		if p.attached[h] != nil {
			continue
		}
		if h.program == "emerging" {
			if err := keepOrder(h.device); errors.Is(err, unix.ENODEV) {
				continue
			} else if err != nil {
				return fmt.Errorf("turn off the tunnel's GRO: %w", err)
			}
		}
		program, err := p.load(h.program)
		if err != nil {
			return fmt.Errorf("load the %s program: %w", h.program, err)
		}
		l, err := link.AttachTCX(link.TCXOptions{Interface: h.device, Attach: h.side, Program: program})
		if err == nil {
			p.attached[h] = l
		} else if !errors.Is(err, unix.ENODEV) {
			return err
		}
	}
	return nil
}

// keepOrder takes away the tunnel's own queue, in which it merges what it receives.
// Packets with a pass and without then wait in the same one.
func keepOrder(tunnel int) error {
	device, err := netlink.LinkByIndex(tunnel)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return unix.ENODEV
	} else if err != nil {
		return err
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return tool.Change(device.Attrs().Name, map[string]bool{"rx-gro": false})
}

func (p *Path) load(name string) (program *ebpf.Program, err error) {
	if program = p.programs[name]; program != nil {
		return program, nil
	}
	spec := ebpf.ProgramSpec{Name: "smesh_" + name, Type: ebpf.SchedCLS, Instructions: p.sources[name]}
	if program, err = ebpf.NewProgram(&spec); err == nil {
		p.programs[name] = program
	}
	return program, err
}

// Void ends every pass. It is to follow each change of routes, of rules, or of the node's own address.
func (p *Path) Void(self netip.Addr) error {
	p.epochs++
	return p.state.Put(uint32(0), state{Epoch: p.epochs, Self: self.As4()})
}

// Packets counts those that had a pass.
func (p *Path) Packets() (total uint64, err error) {
	var each []uint64
	err = p.repeated.Lookup(uint32(0), &each)
	for _, n := range each {
		total += n
	}
	return total, err
}

// Close sends all packets the long way again.
func (p *Path) Close() error {
	var all []io.Closer
	for _, l := range p.attached {
		all = append(all, l)
	}
	for _, program := range p.programs {
		all = append(all, program)
	}
	var errs []error
	for _, c := range append(all, p.passes, p.state, p.repeated) {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}
