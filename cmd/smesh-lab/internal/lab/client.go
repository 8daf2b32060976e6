package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"smesh/cmd/smesh-lab/internal/air"
	"smesh/cmd/smesh-lab/internal/netns"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/addr"
)

// dhcpScript stands in for Debian's, which would rewrite the machine's
// resolv.conf. It records each lease in the log.
const dhcpScript = `#!/bin/sh
case $1 in
deconfig)
	ip -4 address flush dev "$interface" ;;
bound | renew)
	ip -4 -o address show dev "$interface" | grep -qF " $ip/" || ip -4 address flush dev "$interface"
	ip address replace "$ip/$mask" dev "$interface"
	ip route replace default via "${router%% *}" dev "$interface" onlink
	echo "$1: address $ip/$mask router $router dns $dns server $serverid lease $lease" ;;
esac
`

// Client is an unmodified Linux host with one interface.
type Client struct {
	*netns.Namespace
	Name string
	Spec scenario.Client
	MAC  addr.MAC
	Port *air.Port
	// Dir is for the client's own files.
	Dir string

	lab *Lab

	mu      sync.Mutex
	router  *Node
	network string
	dhcp    *Process
}

func (l *Lab) addClients() error {
	if err := os.WriteFile(l.dhcpScript(), []byte(dhcpScript), 0o700); err != nil {
		return err
	}
	for _, spec := range l.Scenario.Clients {
		c := &Client{Name: spec.Name, Spec: spec, Dir: filepath.Join(l.Dir, spec.Name), lab: l}
		if err := c.build(); err != nil {
			return fmt.Errorf("client %s: %w", c.Name, err)
		}
		l.Clients = append(l.Clients, c)
	}
	return nil
}

func (l *Lab) dhcpScript() string { return filepath.Join(l.Dir, "udhcpc.script") }

func (c *Client) build() (err error) {
	l := c.lab
	if c.Namespace, err = l.Namespace(); err != nil {
		return err
	}
	// Until it is started, it must not ask for IPv6 either. Its addresses then work at once.
	if err := errors.Join(c.Sysctl("net.ipv6.conf.default.disable_ipv6", "1"), c.Sysctl("net.ipv6.conf.default.accept_dad", "0")); err != nil {
		return err
	}
	access := l.iface(c.Namespace, AccessInterface, 0)
	access.Profile = l.Scenario.AccessProfile
	if c.Port, err = l.access.Attach(access); err != nil {
		return err
	}
	c.MAC = addr.MAC(c.Port.MAC)
	if l.associated() {
		c.Roam(l.Nearest(c.Spec.At), Roam{NoUpdate: true})
	} else {
		c.MoveTo(c.Spec.At)
	}
	return os.Mkdir(c.Dir, 0o700)
}

// Start turns IPv6 on, and takes the fixed address, or else starts busybox udhcpc.
// It does not wait for a lease.
func (c *Client) Start() {
	c.StartIPv6()
	if c.Spec.Address.IsValid() {
		c.lab.Check(c.takeFixedAddress())
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.dhcp.Running() {
		c.dhcp = c.lab.keep(c.Namespace, c.Name, exec.Command("busybox", "udhcpc", "-f", "-i", AccessInterface,
			"-s", c.lab.dhcpScript(), "-x", "hostname:"+c.Name, "-T", "1", "-t", "10", "-A", "1"))
	}
}

func (c *Client) takeFixedAddress() error {
	prefix := addr.DefaultPrefix
	if set, err := netip.ParsePrefix(c.lab.Scenario.Settings["mesh.prefix"]); err == nil {
		prefix = set
	}
	plan, err := addr.NewPlan(prefix)
	if err != nil {
		return err
	}
	return errors.Join(
		c.AddAddress(AccessInterface, netip.PrefixFrom(c.Spec.Address, 32)),
		c.DefaultRoute(AccessInterface, plan.Service()),
	)
}

// DHCP returns the client's udhcpc, or nil. SIGUSR1 makes it renew, and SIGUSR2
// release. Its log has a line for each lease.
func (c *Client) DHCP() *Process {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.dhcp
}

// Addr returns the client's address, or the zero value until it has both an
// address and a route to the far end.
func (c *Client) Addr() netip.Addr { return c.sourceFor(FarAddr) }

func (c *Client) sourceFor(host netip.Addr) netip.Addr {
	routes, err := c.Netlink.RouteGet(host.AsSlice())
	if err != nil || len(routes) == 0 {
		return netip.Addr{}
	}
	address, _ := netip.AddrFromSlice(routes[0].Src)
	return address.Unmap()
}
