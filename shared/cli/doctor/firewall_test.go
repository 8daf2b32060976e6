package doctor

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"smesh/shared/config"
)

func TestOtherFirewalls(t *testing.T) {
	chain := func(hook, policy, rules string) string {
		return "chain c { type filter hook " + hook + " priority 0; policy " + policy + ";\n" + rules + "\n}\n"
	}
	const (
		ours       = `iifname { "mesh0", "smesh*" } accept` + "\n"
		refuse     = "chain refuse { counter reject; }\n"
		allow      = "chain allow { accept; }\n"
		uplinkOpen = "udp dport 4797-4798 accept\n"
	)
	for name, test := range map[string]struct {
		table, body string
		level       Level
		text        string
	}{
		"open":                {"inet filter", chain("input", "accept", "tcp dport 22 drop"), OK, ""},
		"our own":             {"ip smesh", chain("input", "drop", ""), OK, ""},
		"Docker's policy":     {"ip filter", chain("forward", "drop", `iifname "docker0" accept`), Fail, "forwarding from smesh0 to eth0"},
		"replies only":        {"inet filter", chain("input", "drop", "ct state established,related accept"), Fail, "UDP port 4796 on mesh0"},
		"a last jump rejects": {"inet last", refuse + chain("input", "accept", "jump refuse"), Fail, "table inet last drops"},
		"one port":            {"ip filter", chain("input", "accept", "udp dport { 4790, 9 } drop"), Fail, "drops UDP port 4790 on mesh0"},
		"no pings":            {"ip6 filter", chain("input", "accept", "icmpv6 type echo-request drop"), Fail, "drops ICMPv6 on mesh0"},
		"other senders":       {"inet filter", chain("input", "accept", "ip saddr 192.0.2.0/24 drop"), OK, ""},
		"closed uplink":       {"inet filter", chain("input", "drop", ours), Warn, "drops UDP port 4797 on eth0, UDP port 4798 on eth0"},
		"remedy applied":      {"inet filter", chain("input", "drop", ours+uplinkOpen), OK, ""},
		"all but the uplink":  {"inet filter", chain("forward", "drop", `iif != "eth0" accept; ct state established accept`), OK, ""},
		"no replies":          {"inet filter", chain("forward", "drop", `iif != "eth0" accept`), Fail, "drops forwarding from eth0 to smesh0"},
		"only tracked flows":  {"ip filter", chain("input", "drop", "ct state new accept"), Fail, "drops UDP port 4796 on mesh0"},
		"by address":          {"ip filter", chain("forward", "drop", "ip saddr 10.0.0.0/8 accept; ip daddr 10.0.0.0/8 accept"), OK, ""},
		"local addresses":     {"inet filter", chain("input", "drop", "fib daddr type local accept"), OK, ""},
		"no IPv6 for clients": {"ip6 filter", chain("forward", "drop", ""), Warn, "forwarding from smesh0 to eth0"},
		"zones in a map": {"inet zones", allow + refuse + chain("forward", "drop",
			`ct state vmap { established : accept, invalid : drop }; iifname vmap { "smesh0" : goto allow, "smesh-ap" : jump allow, "mesh0" : jump refuse }`),
			Fail, "drops forwarding from mesh0 to mesh0"},
	} {
		t.Run(name, func(t *testing.T) {
			e := healthyGateway(t)
			sh(t, "nft -f - <<'END'\ntable "+test.table+" {\n"+test.body+"}\nEND")
			e.firewalls()
			wantFault(t, e.findings, test.level, test.text)
			if pasted := paste(t, e); pasted != (test.level != OK) {
				t.Errorf("commands given: %v", pasted)
			}
			e.firewalls()
			wantFault(t, e.findings, OK, "")
		})
	}
}

func TestForwardedPortIsOpenedForItsClientAlone(t *testing.T) {
	e := healthyGateway(t)
	e.Uplink.Forward = []config.Forward{{Protocol: config.TCP, Port: 8080, To: netip.MustParseAddrPort("10.1.0.1:80")}}
	sh(t, `nft 'table inet f { chain c { type filter hook forward priority 0; policy drop; iifname != "eth0" accept; ct state established accept; }; }'`)
	e.firewalls()
	wantFault(t, e.findings, Fail, "forwarding to TCP port 80 of 10.1.0.1")
	paste(t, e)
	if rules := sh(t, "nft list ruleset"); !strings.Contains(rules, `iifname "eth0" oifname "smesh0" ip daddr 10.1.0.1 tcp dport 80 accept`) {
		t.Error(rules)
	}
	e.firewalls()
	wantFault(t, e.findings, OK, "")
}

func TestInterfaceInAnotherZoneOfFw4(t *testing.T) {
	e := healthyGateway(t)
	e.role = config.Agent
	// uci stands in with what a stock router shows.
	t.Setenv("BIN", t.TempDir())
	t.Setenv("PATH", strings.TrimSpace(sh(t, `echo "$BIN:$PATH"`)))
	sh(t, `cat >$BIN/uci <<'END'
#!/bin/sh
echo "firewall.@zone[0].name='lan'
firewall.@zone[0].network='lan'
firewall.@zone[1].name='wan'
firewall.@zone[1].network='wan' 'wan6' 'lte'
firewall.@rule[0].name='wan'
network.wan.device='mesh0'
network.wan6.device='mesh0'
network.lte.device='wwan0'"
END
chmod +x $BIN/uci
nft 'table inet fw4 {
	chain input_wan { reject; }
	chain input_smesh { accept; }
	chain input { type filter hook input priority 0; iifname "mesh0" jump input_wan; iifname "mesh0" jump input_smesh; }
}'`)
	e.firewalls()
	wantFault(t, e.findings, Fail, "mesh0 is in the zone wan")
	want := []string{
		"uci del_list 'firewall.@zone[1].network=wan'", "uci del_list 'firewall.@zone[1].network=wan6'",
		"uci commit firewall", "/usr/libexec/smesh/uci-firewall apply", "service firewall reload",
	}
	if got := e.findings[0].Commands; !slices.Equal(got, want) {
		t.Errorf("the remedy is %q", got)
	}
}
