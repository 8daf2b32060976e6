package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
)

// quote makes one word of anything, for a shell.
func quote(word string) string {
	if strings.Trim(word, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./=") == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// when is one part of a command, which is there only if it applies.
func when(applies bool, format string, args ...any) string {
	if !applies {
		return ""
	}
	return " " + fmt.Sprintf(format, args...)
}

func each(drops []drop, command func(drop) string) (commands []string) {
	for _, d := range drops {
		commands = appendNew(commands, command(d))
	}
	return commands
}

// ufwCommand has none for ICMPv6 or replies, which are in ufw's own rules.
func ufwCommand(d drop) string {
	if d.protocol == icmpv6 || d.tracking == reply {
		return ""
	}
	destination := "any"
	if d.to.IsValid() {
		destination = d.to.String()
	}
	return "ufw" + when(d.forwarded(), "route") + " allow in on " + quote(d.in.name) +
		when(d.forwarded(), "out on %s", quote(d.out.name)) +
		when(d.from.IsValid(), "from %s", d.from) +
		when(d.to.IsValid() || d.port != 0, "to %s", destination) +
		when(d.port != 0, "port %d proto %s", d.port, d.protocol)
}

func iptablesCommand(d drop) string {
	program, chain := "iptables", d.chain.Name
	if d.chain.Table.Family == nftables.TableFamilyIPv6 {
		program = "ip6tables"
	}
	// Docker keeps this one in front when it restarts.
	if slices.Contains(d.path, "DOCKER-USER") {
		chain = "DOCKER-USER"
	}
	return program + " -I " + chain + " -i " + quote(d.in.name) +
		when(d.forwarded(), "-o %s", quote(d.out.name)) +
		when(d.from.IsValid(), "-s %s", d.from) +
		when(d.to.IsValid(), "-d %s", d.to) +
		when(d.protocol != anyProtocol, "-p %s", d.protocol) +
		when(d.port != 0, "--dport %d", d.port) +
		when(d.tracking == reply, "-m conntrack --ctstate ESTABLISHED,RELATED") + " -j ACCEPT"
}

func nftCommand(d drop) string {
	family := map[bool]string{true: "ip", false: "ip6"}[d.to.Addr().Is4()]
	rule := fmt.Sprintf("insert rule %s %s iifname %q", tableName(d.chain.Table), d.chain.Name, d.in.name) +
		when(d.forwarded() && *d.chain.Hooknum == *nftables.ChainHookForward, "oifname %q", d.out.name) +
		when(d.from.IsValid(), "%s saddr %s", family, d.from) +
		when(d.to.IsValid(), "%s daddr %s", family, d.to) +
		when(d.protocol == icmpv6, "meta l4proto %s", d.protocol) +
		when(d.port != 0, "%s dport %d", d.protocol, d.port) +
		when(d.tracking == reply, "ct state established,related") + " accept"
	return "nft " + quote(rule)
}

func tableName(t *nftables.Table) string {
	return map[nftables.TableFamily]string{nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6", nftables.TableFamilyINet: "inet"}[t.Family] + " " + t.Name
}
