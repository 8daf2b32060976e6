package config

import (
	"strings"
	"testing"
)

func TestEachMistakeIsNamedOnce(t *testing.T) {
	const agent = "mesh:\n  interfaces: [mesh0]\n"
	const gateway = "uplink:\n  interface: eth0\n"
	for _, test := range []struct {
		role       Role
		text, want string
	}{
		{Agent, "", "mesh.interfaces: not set"},
		{Gateway, "", "uplink.interface: not set"},
		{Agent, agent + "  keyfile:\n", "line 3: mesh.keyfile: no such setting; did you mean mesh.key_file?"},
		{Agent, agent + "acess:\n  interface: a\n", "line 3: acess: no such setting; did you mean access?"},
		{Agent, agent + "key_file: /k\n", "line 3: key_file: no such setting; did you mean mesh.key_file?"},
		{Agent, agent + "radio: {zzz: 1}\n", "line 3: radio.zzz: no such setting; expected one of ssid, security, passphrase"},
		{Agent, agent + "\"\\e[2J\": 1\n", `line 3: "\x1b[2j": no such setting`},
		{Agent, agent + "  Interfaces: [b]\n", "line 3: mesh.interfaces: repeated from line 2"},
		{Agent, agent + "mesh:\n  balance: no\n", "line 3: mesh: repeated from line 1"},
		{Agent, agent + "\tbalance: no\n", `line 3: "balance" is indented with a tab; expected spaces`},
		{Agent, agent + "  hello_interval: 30\n", `line 3: mesh.hello_interval: found "30"; expected a duration from 50ms to 1m, with its unit`},
		{Agent, agent + "  hello_interval: 1 5s\n", `line 3: mesh.hello_interval: found "1 5s"`},
		{Agent, agent + "  prefix: 10.0.0.0/16\n", "line 3: mesh.prefix: found \"10.0.0.0/16\"; expected an IPv4 network of length /8 to /15"},
		{Agent, agent + "  wired: eth9\n", `line 3: mesh.wired: found "eth9"; expected only interfaces that are in mesh.interfaces`},
		{Agent, agent + "  dead_after: 30ms\n", "line 3: mesh.dead_after: found 30ms; expected at least mesh.probe_interval"},
		{Agent, "mesh:\n  interfaces:\n  - a\n  - a\n", `line 4: mesh.interfaces: "a" is listed twice`},
		{Agent, agent + "name: caf\xe9\n", "line 3: name: the value is not in UTF-8"},
		{Agent, agent + "name: “gw”\n", "line 3: name: found \"“gw”\" in typographic quotes"},
		{Agent, agent + "name: [a, b]\n", "line 3: name: found a list"},
		{Agent, agent + "name: \"a\n", "not valid YAML"},
		{Agent, agent + "---\nname: a\n", "line 3: a second YAML document"},
		{Agent, agent + "access: wlan0\n", "line 3: access: found \"wlan0\"; expected `key: value` lines"},
		{Agent, agent + "access:\n  mode: beacon\n", "line 4: access.interface: not set, although access.mode is"},
		{Agent, agent + "access: {interface: a, mode: roam}\n", `access.mode: found "roam"; expected associated, steered or beacon`},
		{Agent, agent + "access: {interface: mesh0}\n", `line 3: access.interface: "mesh0" is in mesh.interfaces too`},
		{Agent, agent + "handoff: {decay: .nan}\n", "line 3: handoff.decay: found"},
		{Agent, agent + "handoff: {active_interval: 3s}\n", "expected at most handoff.idle_interval"},
		{Agent, agent + gateway, "line 4: uplink.interface: only gateways have this setting"},
		{Gateway, gateway + "  port: 70000\n", `line 3: uplink.port: found "70000"; expected a whole number from 1 to 65534`},
		{Gateway, gateway + "  port: 4795\n", "the backbone uses 4796"},
		{Gateway, gateway + "  peers: 198.51.100.666\n", "line 3: uplink.peers: found"},
		{Gateway, gateway + "  peers: gw:70000\n", "line 3: uplink.peers: found"},
		{Gateway, gateway + "web: {listen: 80}\n", "expected address:port, or off"},
		{Gateway, gateway + "dhcp.fixed: {mac: 02-00-00-00-00-01, address: 10.1.0.10}", "expected the first host of a /29, like 10.1.0.9"},
		{Gateway, gateway + "dhcp.fixed: {mac: 02-00-00-00-00-01, address: 10.0.3.1}", "outside 10.0.0.0/16"},
		{Gateway, gateway + "dhcp.fixed: {address: 10.1.0.1}", "expected mac and address"},
		{Gateway, gateway + "  forward:\n  - {protocol: tcp, port: 80, to: 10.1.0.1}\n  - {protocol: TCP, port: 80, to: \"10.1.0.9:81\"}", "line 5: uplink.forward: tcp port 80 is forwarded twice, to 10.1.0.1:80 and to 10.1.0.9:81"},
		{Gateway, gateway + "  forward: {protocol: udp, port: 4798, to: 10.1.0.1}", "udp port 4798 is the gateway's own, for WireGuard"},
		{Gateway, gateway + "  forward: {protocol: tcp, port: 80, to: 10.1.0.1}\nweb.listen: :80", "tcp port 80 is the gateway's own, for web.listen"},
		{Gateway, gateway + "  forward: {protocol: tcp, port: 80, to: 192.168.1.2}", "leads to 192.168.1.2; expected a client's address"},
		{Gateway, gateway + "  forward: {protocol: sctp, port: 80, to: 10.1.0.1}", `found "sctp"; expected tcp or udp`},
		{Gateway, gateway + "  forward: {port: 80, to: 10.1.0.1}", "a rule is incomplete; expected protocol, port and to"},
		{Gateway, gateway + "dhcp.fixed:\n- {mac: 02-00-00-00-00-01, address: 10.1.0.1}\n- {mac: 02-00-00-00-00-02, address: 10.1.0.1}", "line 5: dhcp.fixed: 10.1.0.1 is given to two clients"},
		{Gateway, gateway + "dhcp.fixed:\n- {mac: 02-00-00-00-00-01, address: 10.1.0.1}\n- {mac: 02-00-00-00-00-01, address: 10.1.0.9}", "line 5: dhcp.fixed: 02:00:00:00:00:01 has two leases"},
	} {
		path := save(t, test.text)
		_, err := Load(path, test.role)
		if err == nil || !strings.HasPrefix(err.Error(), path+": ") || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q:\ngot  %v\nwant %s", test.text, err, test.want)
		}
	}
}

func TestAllMistakesAreListedInReadingOrder(t *testing.T) {
	_, err := Load(save(t, "dhcp: {lease_time: 1}\nnamex: a\nlog_level: loud\n"), Agent)
	if err == nil {
		t.Fatal("no error")
	}
	lines := strings.Split(err.Error(), "\n")
	want := []string{"line 1: dhcp.lease_time", "line 2: namex: no such setting; did you mean name?", "line 3: log_level", "mesh.interfaces"}
	if len(lines) != len(want) {
		t.Fatalf("got:\n%v", err)
	}
	for i, line := range lines {
		if !strings.Contains(line, want[i]) {
			t.Errorf("got %q, want %q", line, want[i])
		}
	}
}
