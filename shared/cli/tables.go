package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/node/control"
	"smesh/shared/sorted"
	"smesh/shared/wire"
)

// Table says how a list is shown.
type Table[T any] struct {
	Header []string
	Row    func(T) []string
	// Order is nil for a list that comes in order.
	Order func(a, b T) int
}

// Print prints the items: as JSON if that was asked for.
func (t Table[T]) Print(e *Env, items []T) error {
	if t.Order != nil {
		sorted.InPlace(items, t.Order)
	}
	return printList(e, items, t.Header, t.Row)
}

// ListCommand builds a command that prints the daemon's answer, row by row.
func ListCommand[T any](e *Env, request control.Command, short, long string, table Table[T]) *cobra.Command {
	return e.OfferJSON(command(string(request), short, long, func(ctx context.Context) error {
		items, err := Ask[[]T](ctx, e, request, control.None{})
		if err != nil {
			return err
		}
		return table.Print(e, items)
	}))
}

func (e *Env) nodesCommand() *cobra.Command {
	return e.OfferJSON(command("nodes", "List the reachable nodes", "", func(ctx context.Context) error {
		status, err := Ask[control.Status](ctx, e, control.CommandStatus, control.None{})
		if err != nil {
			return err
		}
		return Nodes.Print(e, status.Nodes)
	}))
}

// Nodes is the table of `nodes`.
var Nodes = Table[control.Node]{
	Header: []string{"NAME", "ADDRESS", "ROLE", "MODE", "HOPS", "LINKS", "CLIENTS", "VERSION", "UPLINK"},
	Row: func(n control.Node) []string {
		if n.Exit {
			n.Role = "exit"
		}
		return []string{n.Name, address(n.Address), n.Role, n.Mode, strconv.Itoa(n.Hops),
			strconv.Itoa(len(n.Links)), strconv.Itoa(n.Clients), n.Version, uplink(n.Uplink)}
	},
	Order: func(a, b control.Node) int { return cmp.Or(cmp.Compare(a.Hops, b.Hops), cmp.Compare(a.Name, b.Name)) },
}

func uplink(u *control.Uplink) string {
	switch {
	case u == nil:
		return ""
	case u.IPv6 == nil:
		return uplinkIPv4(u)
	case !u.IPv6.Healthy:
		return uplinkIPv4(u) + "; IPv6 down"
	case u.IPv6.Routed:
		return uplinkIPv4(u) + "; IPv6 routed"
	}
	return uplinkIPv4(u) + "; IPv6 " + u.IPv6.Address.String()
}

func uplinkIPv4(u *control.Uplink) string {
	switch {
	case u.Fault != "" && u.Fault != wire.FaultUplink.String():
		return "failing: " + u.Fault
	case !u.Healthy:
		return "down"
	}
	state := "healthy"
	if u.Congested {
		state = "congested"
	}
	return fmt.Sprintf("%s, %s, %.1f/%.1f Mbit/s down/up", state, u.Address, float64(u.DownKbit)/1000, float64(u.UpKbit)/1000)
}

func (e *Env) routesCommand() *cobra.Command {
	return ListCommand(e, control.CommandRoutes, "List the best path to each node", "", Routes)
}

// Routes is the table of `routes`.
var Routes = Table[control.Route]{
	Header: []string{"NODE", "ADDRESS", "VIA", "INTERFACE", "HOPS", "AIRTIME", "WIRE"},
	Row: func(r control.Route) []string {
		return []string{r.Node, address(r.Address), r.Via, r.Interface, strconv.Itoa(r.Hops),
			milliseconds(float64(r.WirelessCost) / 1000), milliseconds(float64(r.WiredCost) / 1000)}
	},
	Order: func(a, b control.Route) int { return cmp.Or(cmp.Compare(a.Hops, b.Hops), cmp.Compare(a.Node, b.Node)) },
}

func (e *Env) clientsCommand() *cobra.Command {
	return ListCommand(e, control.CommandClients, "List the clients of the whole mesh", "", Clients)
}

// Clients is the table of `clients`.
var Clients = Table[control.Client]{
	Header: []string{"NAME", "ADDRESS", "MAC", "ROUTER", "QUALITY", "PREFIX6", "NETWORK", "DOWN", "UP"},
	Row: func(c control.Client) []string {
		router, quality := cmp.Or(c.Router, "away"), ""
		others := slices.DeleteFunc(slices.Clone(c.Members), func(member string) bool { return member == c.Router })
		if len(others) > 0 {
			router += " (and " + strings.Join(others, ", ") + ")"
		}
		if c.Quality != nil {
			quality = strconv.Itoa(*c.Quality)
		}
		if c.Exit != "" {
			router += ", to " + byLine(c.Exit, c.Line)
		}
		return []string{c.Name, address(c.Address), c.MAC.String(), router, quality, network(c.Prefix6), c.Network, size(c.BytesDown), size(c.BytesUp)}
	},
	Order: func(a, b control.Client) int { return a.Address.Compare(b.Address) },
}

func size(bytes uint64) string {
	value, unit := float64(bytes)/1000, "kMGTPE"
	if value < 1 {
		return fmt.Sprint(bytes, " B")
	}
	for ; value >= 999.95; value /= 1000 {
		unit = unit[1:]
	}
	return fmt.Sprintf("%.1f %cB", value, unit[0])
}

func shares(s *control.Shares) string {
	text := "by client, with " + strings.ToUpper(s.Queue)
	if s.DownMbit > 0 {
		text += fmt.Sprintf(", %g Mbit/s down", s.DownMbit)
	}
	if s.UpMbit > 0 {
		text += fmt.Sprintf(", %g Mbit/s up", s.UpMbit)
	}
	return text
}

func network(p netip.Prefix) string {
	if !p.IsValid() {
		return ""
	}
	return p.String()
}

func (e *Env) flowsCommand() *cobra.Command {
	return ListCommand(e, control.CommandFlows, "List the connections that this gateway translates or forwards", "", Flows)
}

// Flows is the table of `flows`.
var Flows = Table[control.Flow]{
	Header: []string{"PROTOCOL", "CLIENT", "REMOTE", "OWNER", "PUBLIC"},
	Row: func(f control.Flow) []string {
		public := endpoint(f.Public)
		if f.Inbound {
			public += " (inbound)"
		}
		return []string{f.Protocol, endpoint(f.Client), endpoint(f.Remote), f.Owner, public}
	},
	Order: func(a, b control.Flow) int { return cmp.Or(a.Client.Compare(b.Client), a.Remote.Compare(b.Remote)) },
}

func address(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func endpoint(a netip.AddrPort) string {
	if a.Port() == 0 {
		return address(a.Addr())
	}
	return a.String()
}

func milliseconds(ms float64) string {
	switch {
	case ms == 0:
		return ""
	case ms < 10:
		return fmt.Sprintf("%.2f ms", ms)
	}
	return fmt.Sprintf("%.0f ms", ms)
}

func (e *Env) statusCommand() *cobra.Command {
	var counters bool
	cmd := command("status", "Show this node, the mesh and any warnings", "", func(ctx context.Context) error {
		return Show(ctx, e, control.CommandStatus, control.None{}, func(status control.Status) error {
			if !counters {
				return e.printStatus(status)
			}
			return printList(e, slices.Sorted(maps.Keys(status.Counters)), []string{"COUNTER", "VALUE"}, func(name string) []string {
				return []string{name, strconv.FormatUint(status.Counters[name], 10)}
			})
		})
	})
	cmd.Flags().BoolVar(&counters, "counters", false, "show the counters instead, such as dropped packets by reason")
	return e.OfferJSON(cmd)
}

func gateway(s control.Status) string {
	if len(s.Exits) == 0 {
		return cmp.Or(s.Gateway, "none")
	}
	return byLine(strings.Join(s.Exits, " (exit) and ")+" (exit)", s.Line)
}

func gateway6(s control.Status) string {
	if s.Gateway6 == "" {
		return "within the mesh: no gateway has it"
	}
	return "by " + s.Gateway6
}

func byLine(exit, site string) string {
	if site == "" {
		return exit
	}
	return exit + " by the line of " + site
}

func (e *Env) printStatus(s control.Status) error {
	state := "ready"
	if !s.Ready {
		state = "starting"
	}
	rows := [][]string{
		{"Node", fmt.Sprintf("%s (%s, ID %s)", s.Name, s.Address, s.ID)},
		{"State", fmt.Sprintf("%s, up %s", state, time.Duration(s.UptimeSeconds)*time.Second)},
		{"Version", s.Version},
		{"Gateway", gateway(s)},
	}
	if s.Prefix6.IsValid() {
		rows = append(rows, []string{"IPv6", fmt.Sprintf("%s, %s", s.Prefix6, gateway6(s))})
	}
	if s.Shares != nil {
		rows = append(rows, []string{"Shares", shares(s.Shares)})
	}
	if err := e.printTable(nil, rows); err != nil {
		return err
	}
	fmt.Fprintln(e.Out)
	err := Nodes.Print(e, s.Nodes)
	for _, w := range s.Warnings {
		fmt.Fprintf(e.Out, "\nWarning: %s\nRemedy:  %s\n", control.Plain(w.Text), control.Plain(w.Remedy))
	}
	return err
}
