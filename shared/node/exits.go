package node

import (
	"strings"

	"smesh/shared/addr"
	"smesh/shared/linkstate"
	"smesh/shared/node/control"
	"smesh/shared/wire"
)

// describeExits adds the exits to a status that names the gateway which this node has chosen.
func (n *Node) describeExits(s *control.Status) {
	exits, chosen := n.View().Exits(), n.View().Peer(n.Gateway())
	for _, exit := range exits {
		s.Exits = append(s.Exits, exit.Name)
	}
	if len(exits) > 0 && chosen != nil && chosen.IsSite() {
		s.Gateway, s.Line = s.Exits[0], chosen.Name
	}
}

// clientWays returns a function that adds a served client's exit and line.
func (n *Node) clientWays() func(c *control.Client, lease linkstate.Claim) {
	exits, lines := n.View().Exits(), map[addr.NodeID]string{}
	return func(c *control.Client, lease linkstate.Claim) {
		if len(exits) == 0 || !lease.Address.IsValid() { // a claim may have no IPv4 address
			return
		}
		router := lease.Router
		if _, known := lines[router.ID]; !known {
			lines[router.ID] = ""
			if line := n.machine.LineOf(router); line != nil {
				lines[router.ID] = line.Name
			}
		}
		c.Exit, c.Line = linkstate.ExitOf(exits, lease.Address).Name, lines[router.ID]
	}
}

// exitWarnings say where clients' packets do not go by an exit although they should.
func (n *Node) exitWarnings() (all []control.Warning) {
	view := n.View()
	names := func(match func(*linkstate.Peer) bool) string {
		var found []string
		for p := range view.Known() {
			if !view.Banned(p.ID) && match(p) {
				found = append(found, p.Name)
			}
		}
		return strings.Join(found, ", ")
	}
	warn := func(name, text, remedy string) {
		all = append(all, control.Warning{Name: name, Text: text, Remedy: remedy})
	}
	const findExit = "see that an exit runs and its uplink is healthy, that each site lists it in uplink.peers, and that its UDP 4797 and 4798 are open"
	known := names((*linkstate.Peer).IsExit)
	blocking := view.OnlyExits() || names(func(p *linkstate.Peer) bool { return p.Reachable && p.IsSite() && p.Gateway.Blocks }) != ""
	switch {
	case !n.ready || len(view.Exits()) > 0:
	case blocking && n.Gateway() == 0:
		warn(control.WarningNoExit, "no exit is in reach, and uplink.without_exit is block: clients have no Internet", findExit)
	case known != "":
		warn(control.WarningNoExit, "no exit is in reach ("+known+"), so clients' connections leave from the sites' own addresses", findExit)
	}
	old := func(p *linkstate.Peer) bool { return p.Reachable && p.IsSite() && !p.Features.Has(wire.FeatureExits) }
	if found := names(old); found != "" && (blocking || known != "") {
		warn("exit-bypassed", "gateways that are too old for exits and uplink.without_exit let their own clients, and those of older routers, "+
			"out from their own addresses: "+found, "upgrade them")
	}
	if found := names(func(p *linkstate.Peer) bool { return p.Reachable && view.Barred(p) && !old(p) }); found != "" {
		warn("block-differs", "uplink.without_exit is block here, but not on "+found+", whose lines this node therefore does not use",
			"set it for the whole mesh, and take it out of those gateways' own files")
	}
	return all
}
