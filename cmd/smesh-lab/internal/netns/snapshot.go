package netns

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Snapshot describes what a daemon could change: devices, IPv4 addresses, rules
// and routes, nftables, and the switches of interfaces. It leaves out what the
// kernel changes by itself, such as IPv6 addresses that are still tentative.
func (ns *Namespace) Snapshot() (string, error) {
	var all strings.Builder
	links, err := ns.Netlink.LinkList()
	if err != nil {
		return "", err
	}
	for _, link := range links {
		a := link.Attrs()
		fmt.Fprintf(&all, "%s %s mtu %d mac %s promiscuous %d\n", link.Type(), a.Name, a.MTU, a.HardwareAddr, a.Promisc)
	}
	for _, command := range [][]string{
		{"ip", "-4", "-oneline", "address"},
		{"ip", "-4", "rule"},
		{"ip", "-4", "route", "show", "table", "all"},
		{"nft", "--stateless", "list", "ruleset"},
	} {
		out, err := ns.Run(command[0], command[1:]...)
		if err != nil {
			return "", err
		}
		all.WriteString(out)
	}
	err = ns.Do(func() error {
		switches, err := filepath.Glob("/proc/sys/net/ipv[46]/conf/*/*")
		for _, path := range switches {
			value, _ := os.ReadFile(path) // some are unreadable until set
			fmt.Fprintf(&all, "%s = %s\n", path, strings.TrimSpace(string(value)))
		}
		return err
	})
	return all.String(), err
}
