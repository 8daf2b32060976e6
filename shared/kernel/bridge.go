package kernel

import (
	"errors"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// IsolatePorts wants a bridge to pass nothing from one of its ports to another,
// now or later. It uses the ports' own flag, which needs no module, and which
// Cleanup clears where we set it. An interface that is no bridge has no ports.
func (k *Kernel) IsolatePorts(bridge string) {
	k.isolated, k.portsStale = append(k.isolated, bridge), true
}

func (k *Kernel) applyPorts() error {
	if len(k.isolated) == 0 && len(k.journal.Ports) == 0 {
		return nil
	}
	var ours []int
	var errs []error
	for name, port := range k.links {
		noted := slices.Contains(k.journal.Ports, port.Index)
		isolate := slices.ContainsFunc(k.isolated, func(bridge string) bool { return k.links[bridge].Index == port.Master })
		if port.Master == 0 || !noted && !isolate {
			continue
		}
		info, err := k.handle.LinkGetProtinfo(byIndex(port))
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			continue // it has just left, or its master is no bridge
		}
		if err = nil; info.Isolated != isolate {
			noted, err = true, k.handle.LinkSetIsolated(byIndex(port), isolate)
		}
		if noted && (isolate || err != nil) {
			ours = append(ours, port.Index)
		}
		errs = append(errs, wrap(except(err, unix.ENODEV), "set the isolation of the bridge port %s", name))
	}
	if slices.Sort(ours); !slices.Equal(ours, k.journal.Ports) {
		k.journal.Ports, k.journal.changed = ours, true
	}
	return errors.Join(errs...)
}

// Ports returns the names of a bridge's.
func (k *Kernel) Ports(bridge string) (names []string) {
	for name, port := range k.links {
		if port.Master != 0 && port.Master == k.links[bridge].Index {
			names = append(names, name)
		}
	}
	return names
}

// CanFilterBridges asks once. A kernel that cannot would refuse all our tables along with that one.
func (k *Kernel) CanFilterBridges() error {
	if !k.filtersBridges.asked {
		table := &nftables.Table{Family: nftables.TableFamilyBridge, Name: "probe_" + tablePrefix}
		conn := new(nftables.Conn)
		conn.AddTable(table)
		conn.AddChain(&nftables.Chain{Table: table, Name: "forward", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter})
		conn.DelTable(table)
		k.filtersBridges.asked, k.filtersBridges.err = true, wrap(conn.Flush(), "filter the access bridge")
	}
	return k.filtersBridges.err
}
