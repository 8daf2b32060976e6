package node

import (
	"slices"

	"smesh/shared/addr"
)

// maxMACs keeps the node's record small.
const maxMACs = 6

// announceMACs publishes those of the interfaces that the settings name.
func (n *Node) announceMACs() {
	var macs []addr.MAC
	for _, name := range slices.Concat(n.Settings.Mesh.Interfaces, []string{n.Settings.Access.Interface, n.Settings.Uplink.Interface}) {
		if link, _ := n.Kernel.Link(name); link.MAC != (addr.MAC{}) && !slices.Contains(macs, link.MAC) && len(macs) < maxMACs {
			macs = append(macs, link.MAC)
		}
	}
	n.machine.SetMACs(macs)
}
