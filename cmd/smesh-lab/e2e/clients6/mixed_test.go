package clients6_test

import (
	"errors"
	"net/netip"
	"testing"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/config"
)

func awaitNoIPv6(t *testing.T, l *lab.Lab, c *lab.Client) {
	t.Helper()
	must(t, l.Await(patience, func() error {
		if sh(t, c.Namespace, "ip -6 route show default") != "" {
			return errors.New(c.Name + " has an IPv6 default route")
		}
		return nil
	}))
}

func TestAReleasedNodeHoldsIPv6BackAndIPv4GoesOn(t *testing.T) {
	t.Parallel()
	s := yard(config.Associated, scenario.Client{Name: "phone"}, friend)
	s.Nodes[2].Manual = true
	l := start(t, s)
	phone, friend, b := l.Client("phone"), l.Client("friend"), l.Node("b")
	before := phone.Addr6()
	transfer := labtest.Transfer(t, phone, l.Far, meter.TransferOptions{RateMbit: 1})

	b.RunReleased(true)
	b.Start()
	awaitWarning(t, l, l.Node("gw"), "ipv6-held-back", ": b")
	awaitNoIPv6(t, l, phone)
	awaitNoIPv6(t, l, friend)
	phone.Roam(b, lab.Roam{})
	must(t, phone.AwaitRouter(patience, b))

	b.RunReleased(false)
	b.Restart()
	awaitPing(t, l, phone, friend)
	if phone.Addr6() != before {
		t.Errorf("the phone had %s, and has %s", before, phone.Addr6())
	}
	must(t, transfer.Stop().Err)
}

func TestThePrefixOutlastsARotationAndFollowsTheSettings(t *testing.T) {
	t.Parallel()
	l := start(t, yard(config.Associated, scenario.Client{Name: "phone"}, friend))
	phone, friend, gw, a := l.Client("phone"), l.Client("friend"), l.Node("gw"), l.Node("a")
	before := phone.Addr6()
	_, err := gw.Output(gw.Command("rotate"))
	must(t, err)
	gw.Restart()
	must(t, l.AwaitMesh(patience, l.Nodes...))
	if status, err := gw.Status(); err != nil || !status.Prefix6.Contains(before) {
		t.Fatalf("after a rotation the prefix is %s, without %s (%v)", status.Prefix6, before, err)
	}

	set := func(prefix string, nodes ...*lab.Node) {
		for _, n := range nodes {
			n.Configure(scenario.Settings{"mesh.prefix6": prefix})
			n.Restart()
		}
	}
	chosen := netip.MustParsePrefix("fd12:3456:789a:bc00::/56")
	set(chosen.String(), a)
	awaitWarning(t, l, gw, "ipv6-prefix", "a has "+chosen.String())
	set(chosen.String(), gw, l.Node("b"), l.Node("c"))
	must(t, l.Await(patience, func() error {
		if !chosen.Contains(phone.Addr6()) || !chosen.Contains(friend.Addr6()) {
			return errors.Join(errors.New("a client sends from its old prefix"), ping(phone.Namespace, phone.Addr6(), friend.Addr6()))
		}
		return ping(phone.Namespace, phone.Addr6(), friend.Addr6())
	}))
	set("off", a)
	awaitNoIPv6(t, l, phone)
	awaitNoIPv6(t, l, friend)
}
