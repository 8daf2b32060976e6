package authority

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/addr"
	"smesh/shared/cli"
	"smesh/shared/node/control"
	"smesh/shared/trust/policy"
	"smesh/shared/wire"
)

func blockCommand(e *cli.Env) *cobra.Command {
	return e.OfferJSON(cli.Command("block CLIENT", "Shut a client out of the whole mesh",
		"CLIENT is a MAC, an address or a name. The block is on its MAC, and so on all devices\nbehind the same repeater. It ends open connections, and lasts until `unblock`.",
		func(cmd *cobra.Command, args []string) error {
			return edit(cmd, e, CommandBlock, args[0], func(o Outcome) string {
				if len(o.TooOld) > 0 {
					e.Note("these nodes are too old to shut it out, so upgrade them: %s", control.Plain(strings.Join(o.TooOld, ", ")))
				}
				if !o.Changed {
					return title(o.Client) + " is blocked already"
				}
				return title(o.Client) + " is blocked"
			})
		}))
}

func unblockCommand(e *cli.Env) *cobra.Command {
	return e.OfferJSON(cli.Command("unblock CLIENT", "Let a blocked client in again", "CLIENT is a MAC, an address or a name, as `blocked` lists them.",
		func(cmd *cobra.Command, args []string) error {
			return edit(cmd, e, CommandUnblock, args[0], func(o Outcome) string { return title(o.Client) + " is no longer blocked" })
		}))
}

func blockedCommand(e *cli.Env) *cobra.Command {
	return cli.ListCommand(e, CommandBlocked, "List the blocked clients", "Names and addresses are those that they had when they were blocked.", cli.Table[policy.Block]{
		Header: []string{"NAME", "ADDRESS", "MAC"},
		Row: func(b policy.Block) []string {
			address, _ := b.Address.MarshalText() // which never fails
			return []string{b.Name, string(address), b.MAC.String()}
		},
		Order: func(a, b policy.Block) int { return a.MAC.Compare(b.MAC) },
	})
}

func title(b policy.Block) string {
	if b.Name == "" {
		return b.MAC.String()
	}
	return fmt.Sprintf("%s (%s)", b.Name, b.MAC)
}

func (q query) isBlock(b policy.Block) bool {
	return q.isClient(control.Client{Name: b.Name, MAC: b.MAC, Address: b.Address, Prefix6: b.Prefix6}) || q.isName(string(addr.HostNameOf(b.Name)))
}

// only returns the one station among those found.
func only(found []policy.Block, who string) (policy.Block, error) {
	slices.SortStableFunc(found, func(a, b policy.Block) int { return a.MAC.Compare(b.MAC) })
	found = slices.CompactFunc(found, func(a, b policy.Block) bool { return a.MAC == b.MAC })
	if len(found) == 1 {
		return found[0], nil
	}
	var macs []string
	for _, b := range found {
		macs = append(macs, b.MAC.String())
	}
	return policy.Block{}, fmt.Errorf("%q fits several clients: name one of %s", who, strings.Join(macs, ", "))
}

// stations returns those of the present clients that a query fits.
func (s *service) stations(q query) (found []policy.Block) {
	view := s.node.View()
	for mac := range view.Clients() {
		lease, _ := view.Lease(mac)
		if b := (policy.Block{MAC: lease.Station(), Name: lease.Name, Address: lease.Address, Prefix6: view.Prefix6(lease.Client)}); q.isBlock(b) || q.isMAC(mac) {
			found = append(found, b)
		}
	}
	return found
}

func (s *service) block(now time.Time, p policy.Policy, who string) (Outcome, error) {
	q, inForce := parseQuery(who), p.Blocks.InForce()
	found := s.stations(q)
	if len(found) == 0 {
		found = keep(inForce, q.isBlock)
	}
	if len(found) == 0 && q.isMAC(q.mac) && q.mac.IsStation() { // it need not have come yet
		found = []policy.Block{{MAC: q.mac}}
	}
	if len(found) == 0 {
		return Outcome{}, fmt.Errorf("no client is known as %q: `clients` lists them, and one that is absent can be blocked by its MAC", who)
	}
	b, err := only(found, who)
	changed := !s.node.View().Blocked(b.MAC)
	switch {
	case err != nil:
		return Outcome{}, err
	case changed && len(inForce) >= policy.MaxBlocks:
		return Outcome{}, fmt.Errorf("%d clients are blocked, which is the limit: unblock some", len(inForce))
	case changed:
		b.Version = p.Version
		p.Blocks = p.Blocks.With(b)
		err = s.issue(now, p)
	}
	o := s.outcome(Member{}, changed)
	o.Client = b
	for _, node := range s.node.View().Lacking(wire.FeatureBlocks) {
		if node.CarriesClients() {
			o.TooOld = append(o.TooOld, node.Name)
		}
	}
	return o, err
}

func (s *service) unblock(now time.Time, p policy.Policy, who string) (Outcome, error) {
	found := keep(p.Blocks.InForce(), parseQuery(who).isBlock)
	if len(found) == 0 {
		return Outcome{}, fmt.Errorf("no blocked client is known as %q: `blocked` lists them", who)
	}
	b, err := only(found, who)
	if err != nil {
		return Outcome{}, err
	}
	p.Blocks = p.Blocks.With(policy.Block{MAC: b.MAC, Version: p.Version, Lifted: true})
	err = s.issue(now, p)
	o := s.outcome(Member{}, true)
	o.Client = b
	return o, err
}

func (s *service) blocked(time.Time, control.None) ([]policy.Block, error) {
	return s.trust.Membership().Policy.Blocks.InForce(), nil
}
