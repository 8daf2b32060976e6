package node

import (
	"net/netip"
	"time"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/directory"
	"smesh/shared/node/control"
	"smesh/shared/wire"
)

// Publish floods a record, in place of this node's last one of that kind. See linkstate.Machine.Publish.
// A claim goes by the directory, if the mesh uses that.
func (n *Node) Publish(r wire.Record) bool {
	if r.Client != nil {
		return n.directory.Publish(time.Now(), r.Client)
	}
	return n.machine.Publish(r)
}

// Withdraw removes this node's claim on a client.
func (n *Node) Withdraw(mac addr.MAC) { n.directory.Withdraw(time.Now(), mac) }

// Directory is for the parts that need clients which this node does not serve.
func (n *Node) Directory() *directory.Machine { return n.directory }

// KeepWanting has a part name, again and again, the clients whose moves it must hear of at once.
func (n *Node) KeepWanting(name func(now time.Time)) { n.wanting = append(n.wanting, name) }

// WantHolder is directory.Machine.Want for the client that has an address, if any.
func (n *Node) WantHolder(now time.Time, a netip.Addr) {
	n.directory.When(now, wire.LeaseRequest{Address: a}, func(now time.Time) {
		if lease, held := n.View().Holder(a); held {
			n.directory.Want(now, lease.MAC)
		}
	})
}

// directoryVote returns this node's say. Beacon routers announce every client's gateway, so they need all claims.
func directoryVote(s config.Settings) wire.Directory {
	switch {
	case s.Mesh.Directory == config.NoDirectory || modeOf(s.Access) == wire.Beacon:
		return wire.DirectoryNever
	case s.Mesh.Directory == config.DirectoryAlways:
		return wire.DirectoryAlways
	}
	return wire.DirectoryIfLarge
}

type postman struct{ *Node }

func (p postman) Post(to addr.NodeID, letter wire.Letter) {
	p.Count("directory_sent")
	p.Send(to, wire.ChannelDirectory, wire.Encode(letter))
}

func (n *Node) startDirectory() {
	n.directory = directory.New(n.machine, n.Plan, loadFiles(n.Settings.RunDir), postman{n})
	n.Handle(wire.ChannelDirectory, func(now time.Time, from addr.NodeID, payload []byte) {
		if letter, err := wire.Decode[wire.Letter](payload); err != nil {
			n.Count("control_malformed")
		} else {
			n.directory.Receive(now, from, letter)
		}
	})
	n.listings.awaited = map[uint32]chan<- wire.Listing{}
	n.Handle(wire.ChannelListing, n.takeListing)
	n.KeepWanting(func(now time.Time) {
		for _, a := range n.plane.Targets() {
			n.WantHolder(now, a)
		}
	})
}

// tendDirectory runs each second.
func (n *Node) tendDirectory(now time.Time) {
	if n.directory.On() {
		for _, name := range n.wanting {
			name(now)
		}
	}
	if refused := n.directory.TakeRefusals(); refused > 0 {
		n.Refuse("lookups_refused", refused, "frames are dropped: too many come from stations that this router does not know",
			"look for a device that makes up MACs or addresses, among the stations of this router")
	}
	n.listings.expire(now)
}

func (n *Node) directoryWarnings() []control.Warning {
	objectors, called := directory.Objectors(n.View())
	if !called || !n.ready || n.Settings.Mesh.Directory == config.NoDirectory {
		return nil
	}
	var names []string
	for _, p := range objectors {
		if p.Mode != wire.Beacon {
			names = append(names, p.Name)
		}
	}
	return naming(names, "moves-flooded", "every node is told of every move, because these nodes are too old for the directory or have it off: ",
		"upgrade them and check mesh.directory; a node that has gone counts for an hour")
}
