package lab

import (
	"fmt"
	"net/netip"
	"time"

	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/shared/addr"
)

// StartIPv6 leaves IPv6 to the client's kernel, which solicits a router.
func (c *Client) StartIPv6() {
	c.lab.Check(c.Sysctl("net.ipv6.conf."+AccessInterface+".disable_ipv6", "0"))
}

// Addr6 is Addr for IPv6.
func (c *Client) Addr6() netip.Addr {
	if a := c.sourceFor(FarAddr6); a.IsGlobalUnicast() {
		return a
	}
	return netip.Addr{}
}

// AwaitAddr6 waits until there is one.
func (c *Client) AwaitAddr6(limit time.Duration) error {
	return c.lab.Await(limit, func() error {
		if !c.Addr6().IsValid() {
			return fmt.Errorf("client %s has no IPv6 address", c.Name)
		}
		return nil
	})
}

// In returns the client as a host of one family.
func (c *Client) In(family addr.Family) meter.Host {
	return addr.Pick[meter.Host](family, c, client6{c})
}

type client6 struct{ *Client }

func (c client6) Addr() netip.Addr { return c.Addr6() }
