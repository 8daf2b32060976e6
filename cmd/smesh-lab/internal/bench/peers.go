package bench

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/scenario"
)

// Peer is a way to route the lab's mesh.
type Peer struct {
	Name  string
	Start func(*lab.Lab) error
	// Memory is how long it holds a failure against a link that is back.
	Memory time.Duration
}

var OwnDaemons = Peer{Name: "SMesh", Start: (*lab.Lab).Start, Memory: 20 * time.Second}

// BabelPeers is babeld with its defaults, and tuned to find a failure soon.
func BabelPeers() []Peer {
	return []Peer{babel("babeld, defaults", 0), babel("babeld, 100 ms hellos", 100*time.Millisecond)}
}

// BatmanPeers is the same for batman-adv.
func BatmanPeers() []Peer {
	return []Peer{batman("batman-adv, defaults", time.Second), batman("batman-adv, 100 ms interval", 100*time.Millisecond)}
}

// babel runs babeld on every link. A zero hello interval leaves its default.
func babel(name string, hello time.Duration) Peer {
	return Peer{Name: name, Start: func(l *lab.Lab) error {
		for i, n := range l.Nodes {
			args := []string{"-c", "/dev/null", "-I", "", "-S", "", "-C", "redistribute local deny",
				"-C", "redistribute ip 10.0.0.0/8 proto 3 allow", "-C", "redistribute ip 0.0.0.0/0 le 0 proto 3 allow"}
			if hello > 0 {
				args = append(args, "-h", fmt.Sprint(hello.Seconds()), "-H", fmt.Sprint(hello.Seconds()))
			}
			if n.Radio != nil {
				args = append(args, "-w") // it cannot tell that the lab's radio is one
			}
			var script []string
			for _, link := range backboneOf(l, n) {
				args, script = append(args, link), append(script, fmt.Sprintf("ip address add 172.16.0.%d/32 dev %s", i+1, link))
			}
			if n.Access != nil {
				script = append(script, "ip address add 10.0.0.1/32 dev "+lab.AccessInterface)
			}
			for _, c := range l.Clients {
				if l.Nearest(c.Spec.At) == n {
					script = append(script, fmt.Sprint("ip route add ", c.Spec.Address, " dev ", lab.AccessInterface))
				}
			}
			if err := RunAll(n, script...); err != nil {
				return err
			}
			if _, err := l.Spawn(n.Namespace, n.Name, exec.Command("babeld", args...)); err != nil {
				return err
			}
		}
		return awaitInternet(l)
	}}
}

// batman makes the mesh one batman-adv switch, with the access interfaces
// bridged into it. It judges a link by the last 64 originator intervals.
func batman(name string, interval time.Duration) Peer {
	return Peer{Name: name, Memory: 64 * interval, Start: func(l *lab.Lab) error {
		for _, n := range l.Nodes {
			script := []string{"ip link add bat0 type batadv"}
			for _, link := range backboneOf(l, n) {
				script = append(script, "ip link set "+link+" master bat0")
			}
			script = append(script, fmt.Sprint("batctl meshif bat0 orig_interval ", interval.Milliseconds()), "ip link set bat0 up")
			if n.Access != nil {
				script = append(script, "ip link add br0 up type bridge", "ip link set bat0 master br0", "ip link set "+lab.AccessInterface+" master br0")
			}
			if n.Uplink != nil {
				script = append(script, "ip address add 10.0.0.1/8 dev bat0")
			}
			if err := RunAll(n, script...); err != nil {
				return err
			}
		}
		return awaitInternet(l)
	}}
}

func backboneOf(l *lab.Lab, n *lab.Node) (interfaces []string) {
	if n.Radio != nil {
		interfaces = append(interfaces, n.Radio.Name)
	}
	for _, link := range l.Links {
		if end := slices.Index(link.Spec.Between[:], n.Name); end >= 0 {
			interfaces = append(interfaces, link.Ends[end].Name)
		}
	}
	return interfaces
}

func RunAll(n *lab.Node, commands ...string) error {
	for _, command := range commands {
		if _, err := RunLine(n, command); err != nil {
			return err
		}
	}
	return nil
}

func RunLine(n *lab.Node, command string) (string, error) {
	words := strings.Fields(command)
	return n.Run(words[0], words[1:]...)
}

// awaitInternet lets the peer's nodes forward, and waits for the clients to get out.
func awaitInternet(l *lab.Lab) error {
	for _, n := range l.Nodes {
		l.Check(n.Sysctl("net.ipv4.ip_forward", "1"))
	}
	l.Check(l.Node("gw").Nft(Masquerade))
	return Together(len(l.Clients), func(i int) error {
		l.Clients[i].Start()
		return l.Await(lab.StartTime, func() error {
			_, err := l.Clients[i].Gateway(time.Second)
			return err
		})
	})
}

const Masquerade = `table ip plain {
	chain postrouting { type nat hook postrouting priority srcnat; oifname "eth0" masquerade; }
}`

// The baselines' client has a fixed address, and its router the usual gateway address.
var (
	PlainClient = netip.MustParsePrefix("10.5.0.9/32")
	PlainRouter = netip.MustParsePrefix("10.0.0.1/8")
)

// Line is a client, its router, a relay and a gateway, with offloads off.
func Line() scenario.Scenario {
	return scenario.Scenario{
		NoOffloads: true,
		// A load that lasts would make the nodes busy, but a short turn may not.
		Settings: scenario.Settings{"mesh.fast_path": "always"},
		Nodes:    []scenario.Node{{Name: "gw", Uplink: &scenario.Uplink{}, At: scenario.Point{200, 0}}, {Name: "relay", Relay: true}, {Name: "router"}},
		Links:    scenario.Chain("gw", "relay", "router"),
		Clients:  []scenario.Client{{Name: "client", Address: PlainClient.Addr()}},
	}
}
