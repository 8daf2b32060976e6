package authority

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"smesh/shared/addr"
	"smesh/shared/cli"
	"smesh/shared/node/control"
)

// recentEvents is how many events a look-up shows.
const recentEvents = 10

// query is what an operator typed: a MAC, an address, a name or an ID.
type query struct {
	text    string
	mac     addr.MAC
	address netip.Addr
}

func parseQuery(text string) query {
	q := query{text: strings.TrimSpace(text)}
	q.address, _ = netip.ParseAddr(q.text)
	if mac, _ := net.ParseMAC(q.text); len(mac) == len(q.mac) {
		q.mac = addr.MAC(mac)
	}
	return q
}

func (q query) isName(name string) bool  { return name != "" && strings.EqualFold(name, q.text) }
func (q query) isMAC(mac addr.MAC) bool  { return mac != addr.MAC{} && mac == q.mac }
func (q query) isAddr(a netip.Addr) bool { return a.IsValid() && a == q.address }
func (q query) isMember(m Member) bool   { return q.isName(m.Name) || q.isName(m.ID.String()) }
func (q query) isClient(c control.Client) bool {
	return q.isName(c.Name) || q.isMAC(c.MAC) || q.isMAC(c.Station) || q.isAddr(c.Address) || c.Prefix6.Contains(q.address)
}

func (q query) isNode(n control.Node) bool {
	return q.isName(n.Name) || q.isName(n.ID.String()) || slices.ContainsFunc(n.MACs, q.isMAC) ||
		q.isAddr(n.Address) || n.Uplink != nil && q.isAddr(n.Uplink.Address)
}

// dossier holds the rows of the listing commands: all of them, or those about one client or node.
type dossier struct {
	Clients []control.Client `json:"clients"`
	Nodes   []control.Node   `json:"nodes"`
	Members []Member         `json:"members"`
	Routes  []control.Route  `json:"routes"`
	Flows   []control.Flow   `json:"flows"`
	Events  []control.Event  `json:"events"`
}

func lookupCommand(e *cli.Env) *cobra.Command {
	return e.OfferJSON(cli.Command("lookup WHO", "Show all that is known of one client or node",
		"WHO is a MAC, an address, a name or a node's ID. A client comes with the way to its\n"+
			"router and its connections through this gateway, a node with its clients, and both\nwith their latest events.",
		func(cmd *cobra.Command, args []string) error {
			all, err := gather(cmd.Context(), e)
			if err != nil {
				return err
			}
			found := all.about(parseQuery(args[0]))
			switch {
			case len(found.Clients)+len(found.Nodes)+len(found.Members)+len(found.Events) == 0:
				return fmt.Errorf("no client or node is known as %q: `clients` and `members` list them", args[0])
			case e.JSON:
				return e.PrintJSON(found)
			}
			return errors.Join(section(e, "Nodes", cli.Nodes, found.Nodes), section(e, "Membership", Members, found.Members),
				section(e, "Clients", cli.Clients, found.Clients), section(e, "Way from here", cli.Routes, found.Routes),
				section(e, "Connections", cli.Flows, found.Flows), section(e, "Latest events", cli.Events, found.Events))
		}))
}

func gather(ctx context.Context, e *cli.Env) (dossier, error) {
	status, err := cli.Ask[control.Status](ctx, e, control.CommandStatus, control.None{})
	if err != nil {
		return dossier{}, err
	}
	all := dossier{Nodes: status.Nodes}
	err = errors.Join(fetch(ctx, e, control.CommandClients, &all.Clients), fetch(ctx, e, CommandMembers, &all.Members),
		fetch(ctx, e, control.CommandRoutes, &all.Routes), fetch(ctx, e, control.CommandFlows, &all.Flows), fetch(ctx, e, control.CommandEvents, &all.Events))
	return all, err
}

func fetch[T any](ctx context.Context, e *cli.Env, command control.Command, into *[]T) (err error) {
	*into, err = cli.Ask[[]T](ctx, e, command, control.None{})
	return err
}

// about keeps the rows that concern what q names. Events and members tell of those that have gone, too.
func (d dossier) about(q query) dossier {
	clients, nodes := keep(d.Clients, q.isClient), keep(d.Nodes, q.isNode)
	members := keep(d.Members, func(m Member) bool {
		return q.isMember(m) || slices.ContainsFunc(nodes, func(n control.Node) bool { return n.ID == m.ID })
	})
	isNode := func(name string) bool {
		return name != "" && slices.ContainsFunc(members, func(m Member) bool { return m.Name == name })
	}
	aboutClient := func(is func(control.Client) bool) bool { return slices.ContainsFunc(clients, is) }
	events := keep(d.Events, func(ev control.Event) bool {
		return isNode(ev.From) || isNode(ev.To) || q.isClient(control.Client{Name: ev.ClientName, MAC: ev.Client, Address: ev.Address}) ||
			aboutClient(func(c control.Client) bool { return c.MAC == ev.Client })
	})
	return dossier{
		Nodes: nodes, Members: members, Events: events[max(0, len(events)-recentEvents):],
		Clients: keep(d.Clients, func(c control.Client) bool { return q.isClient(c) || isNode(c.Router) }),
		Routes: keep(d.Routes, func(r control.Route) bool {
			return isNode(r.Node) || aboutClient(func(c control.Client) bool { return c.Router == r.Node })
		}),
		Flows: keep(d.Flows, func(f control.Flow) bool {
			return aboutClient(func(c control.Client) bool {
				return c.Address == f.Client.Addr() || c.Prefix6.Contains(f.Client.Addr())
			})
		}),
	}
}

func keep[T any](all []T, wanted func(T) bool) []T {
	return slices.DeleteFunc(append([]T{}, all...), func(item T) bool { return !wanted(item) })
}

func section[T any](e *cli.Env, title string, table cli.Table[T], items []T) error {
	if len(items) == 0 {
		return nil
	}
	fmt.Fprintf(e.Out, "%s:\n", title)
	defer fmt.Fprintln(e.Out)
	return table.Print(e, items)
}
