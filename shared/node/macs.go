package node

import (
	"slices"

	"smesh/shared/addr"
	"smesh/shared/node/host"
)

// maxMACs keeps the node's record small.
const maxMACs = 6

// announceMACs publishes those of the interfaces that the settings name.
func (n *Node) announceMACs() {
	var macs []addr.MAC
	for _, i := range host.Interfaces(n.Settings) {
		if link, _ := n.Kernel.Link(i.Name); link.MAC != (addr.MAC{}) && !slices.Contains(macs, link.MAC) && len(macs) < maxMACs {
			macs = append(macs, link.MAC)
		}
	}
	n.machine.SetMACs(macs)
}
