package doctor

import (
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"

	"smesh/shared/addr"
)

// drop is a packet that a base chain does not let through.
type drop struct {
	opening
	need  need
	chain *nftables.Chain
	// path names the chains that it visited.
	path []string
}

// firewalls looks for a drop in another table, since that beats our accept.
func (e *exam) firewalls() {
	conn, err := nftables.New(nftables.AsLasting())
	var chains []*nftables.Chain
	if err == nil {
		defer func() { _ = conn.CloseLasting() }()
		chains, err = conn.ListChains()
	}
	if err != nil {
		e.unable("read the nftables rules", err)
		return
	}
	plan, err := addr.NewPlan(e.Mesh.Prefix)
	if err != nil {
		e.unable("work out the mesh's addresses", err)
		return
	}
	before, openings := len(e.findings), e.openings(plan)
	var culprits []string
	drops := map[string][]drop{}
	for _, chain := range chains {
		if chain.Hooknum == nil || strings.HasPrefix(chain.Table.Name, "smesh") {
			continue
		}
		culprit := manager(chain, chains)
		for _, d := range e.dropsOf(newRuleset(conn, chain.Table), chain, openings, plan) {
			culprits, drops[culprit] = appendNew(culprits, culprit), append(drops[culprit], d)
		}
	}
	for _, culprit := range culprits {
		e.reportDrops(culprit, drops[culprit], openings)
	}
	if names, _ := os.ReadFile("/proc/thread-self/net/ip_tables_names"); strings.Contains(string(names), "filter") {
		e.report(Warn, "legacy iptables is in use, and doctor cannot read its rules", "compare `iptables-legacy -S` with \"Other firewalls\" in troubleshooting.md")
	}
	if len(e.findings) == before {
		e.ok("no other nftables table drops the mesh's traffic")
	}
}

// The programs that keep tables of their own, and have to be asked for a change.
const (
	ufw       = "ufw"
	firewalld = "firewalld"
	fw4       = "fw4"
	iptables  = "iptables"
)

// manager names the program that keeps a base chain, or else its table.
func manager(chain *nftables.Chain, all []*nftables.Chain) string {
	table := chain.Table
	switch {
	case table.Name == firewalld || table.Name == fw4:
		return table.Name
	case table.Name != "filter" || chain.Name != "INPUT" && chain.Name != "FORWARD" || table.Family == nftables.TableFamilyINet:
		return "table " + tableName(table)
	case slices.ContainsFunc(all, func(c *nftables.Chain) bool {
		return tableName(c.Table) == tableName(table) && strings.HasSuffix(c.Name, "-user-input")
	}):
		return ufw
	}
	return iptables
}

func (e *exam) dropsOf(rules *ruleset, chain *nftables.Chain, openings []opening, plan addr.Plan) (drops []drop) {
	for _, o := range openings {
		for _, p := range o.samples(plan) {
			if passes(p, chain) && rules.drops(chain, p) {
				drops = append(drops, drop{o, p.need, chain, rules.path})
			}
		}
	}
	if rules.err != nil {
		e.unable("follow chain "+chain.Name+" of table "+tableName(chain.Table), rules.err)
		return nil
	}
	return drops
}

func passes(p packet, chain *nftables.Chain) bool {
	if family := chain.Table.Family; family != p.family && family != nftables.TableFamilyINet {
		return false
	}
	hook := nftables.ChainHookInput
	if p.forwarded() {
		hook = nftables.ChainHookForward
	}
	return *chain.Hooknum == *hook || *chain.Hooknum == *nftables.ChainHookPrerouting
}

func (e *exam) reportDrops(culprit string, drops []drop, openings []opening) {
	level := Warn
	var dropped []string
	for _, d := range drops {
		dropped = appendNew(dropped, d.String())
		if d.need == vital {
			level = Fail
		}
	}
	text := culprit + " drops " + strings.Join(dropped, ", ")
	const unsaved = "; add the remedy to its saved rules too"
	switch culprit {
	case ufw:
		if commands := each(drops, ufwCommand); len(commands) > 0 {
			e.prescribe(level, text, commands...)
		} else {
			e.report(level, text, "restore ufw's own rules for ICMPv6 and for replies, from /usr/share/ufw/iptables")
		}
	case firewalld:
		e.prescribe(level, text, firewalldCommands(openings)...)
	case fw4:
		why, commands := fw4Remedy(drops, readUCI())
		e.prescribe(level, text+why, commands...)
	case iptables:
		e.prescribe(level, text+unsaved, each(drops, iptablesCommand)...)
	default:
		e.prescribe(level, text+unsaved, each(drops, nftCommand)...)
	}
}

func appendNew(list []string, item string) []string {
	if item == "" || slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
