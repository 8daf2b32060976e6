package authority

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/cli"
	"smesh/shared/node/control"
)

// Commands are the authority's part of smesh-gateway's command line.
var Commands = []func(*cli.Env) *cobra.Command{inviteCommand, membersCommand, revokeCommand, rotateCommand, trustCommand, settingsCommand, passphraseCommand, lookupCommand,
	blockCommand, unblockCommand, blockedCommand}

func inviteCommand(e *cli.Env) *cobra.Command {
	var request InviteRequest
	cmd := e.OfferJSON(cli.Command("invite", "Print a token with which one node can join",
		"On the new node, run `smesh-agent join TOKEN`. A token works once, and only while\nthis gateway is in reach.",
		func(cmd *cobra.Command, _ []string) error {
			return cli.Show(cmd.Context(), e, CommandInvite, request, func(invitation Invitation) error {
				_, err := fmt.Fprintln(e.Out, strings.Join(invitation.Tokens, "\n"))
				return err
			})
		}))
	cmd.Flags().IntVar(&request.Count, "count", 1, "how many tokens to print, one a line")
	cmd.Flags().DurationVar(&request.Expires, "expires", time.Hour, "how long a token lasts")
	cmd.Flags().BoolVar(&request.Plain, "plain", false, "leave out the backbone's key: for a cabled node, or one of the first release")
	return cmd
}

func membersCommand(e *cli.Env) *cobra.Command {
	return cli.ListCommand(e, CommandMembers, "List the nodes that may have the mesh key, and the revoked ones",
		"Unlike `nodes`, this lists those that are off too.", Members)
}

// Members is the table of `members`.
var Members = cli.Table[Member]{
	Header: []string{"NAME", "ID", "STATE", "SIGNER"},
	Row: func(m Member) []string {
		return []string{m.Name, m.ID.String(), m.state(), map[bool]string{true: "yes"}[m.Signer]}
	},
	Order: byName,
}

func revokeCommand(e *cli.Env) *cobra.Command {
	return e.OfferJSON(cli.Command("revoke NODE", "Shut a node out for good, and move the others to a new key",
		"NODE is a name or an ID, as `members` lists them. It need not be running.",
		func(cmd *cobra.Command, args []string) error {
			return edit(cmd, e, CommandRevoke, args[0], func(o Outcome) string {
				if !o.Changed {
					return o.Node.title() + " is revoked already"
				}
				return fmt.Sprintf("%s is revoked, and the others are moving to key %d", o.Node.title(), o.KeyEpoch)
			})
		}))
}

func rotateCommand(e *cli.Env) *cobra.Command {
	return e.OfferJSON(cli.Command("rotate", "Move all nodes to a new mesh key",
		"Nodes that are off follow when they start. Copies of the old key file no longer\nadmit a new node: `key` prints the new one.",
		func(cmd *cobra.Command, _ []string) error {
			return edit(cmd, e, CommandRotate, control.None{}, func(o Outcome) string {
				return fmt.Sprintf("The mesh is moving to key %d", o.KeyEpoch)
			})
		}))
}

func trustCommand(e *cli.Env) *cobra.Command {
	return e.OfferJSON(cli.Command("trust NODE", "Let another gateway invite, revoke and change settings",
		"The gateways that were in the mesh before its first such change may do so already.",
		func(cmd *cobra.Command, args []string) error {
			return edit(cmd, e, CommandTrust, args[0], func(o Outcome) string { return o.Node.title() + " is a signer" })
		}))
}

func edit[Args any](cmd *cobra.Command, e *cli.Env, request control.Command, args Args, say func(Outcome) string) error {
	return cli.Show(cmd.Context(), e, request, args, func(o Outcome) error {
		_, err := fmt.Fprintf(e.Out, "%s (policy version %d).\n", control.Plain(say(o)), o.Version)
		return err
	})
}

func (m Member) title() string { return strings.TrimSpace(fmt.Sprintf("%s (%s)", m.Name, m.ID)) }
