// Package fastpath lets packets skip the kernel's routing and firewall where
// their outcome is known. Its eBPF programs decide nothing. A packet that takes
// the long way, and leaves, earns an entry in a flow cache, with its headers and its
// interface. Packets like it are given the same, until the entry expires or is flushed.
//
// The mesh works the same without it, and it leaves nothing behind a daemon.
package fastpath

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// Devices are a node's interfaces by their indexes, with 0 for one that is missing.
type Devices struct {
	// Backbone and Access must have Ethernet headers.
	Backbone, Access []int
	Tunnel           int
	// OneWay says that some clients may only answer others. What passes between clients
	// then takes the long way, because an entry does not tell an answer from an opening.
	OneWay bool
}

// Path is the programs and their entries. Flush, Packets and TakeUsage may run beside Attach.
type Path struct {
	tables
	gateway bool
	sources map[string]code

	processors int
	epochs     uint32
	programs   map[string]object
	attached   map[hook]object
}

type hook struct {
	device  int
	side    side
	program string
}

// outside ends the name of a program that leaves other clients' packets to the kernel.
const outside = "_outside"

// Open makes a path that is attached nowhere. It takes the mesh's prefix in each family that it has.
func Open(gateway bool, meshes ...netip.Prefix) (*Path, error) {
	p := &Path{gateway: gateway, programs: map[string]object{}, attached: map[hook]object{}}
	var errs [5]error
	p.processors, errs[0] = processors()
	p.entries, errs[1] = newArray("passes", unix.BPF_MAP_TYPE_PERCPU_ARRAY, entrySize, entryCount)
	p.state, errs[2] = newArray("state", unix.BPF_MAP_TYPE_ARRAY, stateSize, 1)
	p.repeated, errs[3] = newArray("repeated", unix.BPF_MAP_TYPE_PERCPU_ARRAY, 8, 1)
	p.usage, errs[4] = newMap("usage", unix.BPF_MAP_TYPE_PERCPU_HASH, usageKeySize, usageSize, usageCount)
	if err := cmp.Or(errs[:]...); err != nil {
		p.Close()
		return nil, err
	}
	steps := map[string][]step{"relay": {relay()}}
	for _, mesh := range meshes {
		if h := addr.Pick(addr.FamilyOf(mesh.Addr()), ipv4, ipv6); mesh.IsValid() {
			for name, s := range map[string]step{
				"admit": admit(h, mesh), "wrap": wrap(h), "unwrap": unwrap(h),
				"deliver": deliver(h), "deliver" + outside: deliver(h).fromOutside(mesh),
				"batch": deliverBatch(h), "batch" + outside: deliverBatch(h).fromOutside(mesh),
			} {
				steps[name] = append(steps[name], s)
			}
		}
	}
	p.sources = map[string]code{"leaving": p.learnLeaving(), "emerging": p.learnEmerging()}
	for name, each := range steps {
		p.sources[name] = p.repeat(each...)
	}
	return p, nil
}

func (p *Path) hooks(d Devices) []hook {
	var all []hook
	var unwrapping string
	switch {
	case p.gateway:
		all, unwrapping = []hook{{d.Tunnel, out, "wrap"}, {d.Tunnel, in, "emerging"}}, "unwrap"
	case len(d.Access) > 0:
		for _, device := range d.Access {
			all = append(all, hook{device, out, "leaving"}, hook{device, in, "admit"})
		}
		var whose string
		if d.OneWay {
			whose = outside
		}
		all, unwrapping = append(all, hook{d.Tunnel, in, "batch" + whose}), "deliver"+whose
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
		if _, ok := p.attached[h]; ok {
			continue
		}
		if h.device == d.Tunnel && h.side == in {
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
		l, err := program.attach(h.device, h.side)
		if err == nil {
			p.attached[h] = l
		} else if !errors.Is(err, unix.ENODEV) {
			return err
		}
	}
	return nil
}

// keepOrder takes away the tunnel's own queue, in which it merges what it receives.
// Packets with an entry and without then wait in the same one, and none loses its ticket.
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

func (p *Path) load(name string) (object, error) {
	if program, ok := p.programs[name]; ok {
		return program, nil
	}
	program, err := newProgram(name, p.sources[name])
	if err == nil {
		p.programs[name] = program
	}
	return program, err
}

// Flush ends every entry. It is to follow each change of routes, of rules, or of the node's own address.
// With byFlow, each of a client's own ports needs an entry of its own from then on.
func (p *Path) Flush(self netip.Addr, byFlow bool) error {
	p.epochs++
	return p.state.first(unix.BPF_MAP_UPDATE_ELEM, encodeState(p.epochs, self, byFlow))
}

// Packets counts those that had an entry.
func (p *Path) Packets() (total uint64, err error) {
	counts := make([]byte, 8*p.processors)
	err = p.repeated.first(unix.BPF_MAP_LOOKUP_ELEM, counts)
	for count := range slices.Chunk(counts, 8) {
		total += binary.NativeEndian.Uint64(count)
	}
	return total, err
}

// Close sends all packets the long way again.
func (p *Path) Close() {
	all := slices.AppendSeq(slices.Collect(maps.Values(p.attached)), maps.Values(p.programs))
	for _, o := range append(all, p.entries, p.state, p.repeated, p.usage) {
		_ = o.Close() // fails only for one that was never made
	}
}
