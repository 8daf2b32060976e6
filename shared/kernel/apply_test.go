package kernel

import (
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/kernel/nft"
)

// isolate enters a namespace that ends with the test, runs a script there, and returns a shell.
func isolate(t *testing.T, script string) (run func(string) string) {
	t.Helper()
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Fatal(err)
	}
	run = func(script string) string {
		t.Helper()
		out, err := sh(script)
		if err != nil {
			t.Fatalf("%s: %v: %s", script, err, out)
		}
		return out
	}
	run(script)
	return run
}

// alone is isolate with a kernel.
func alone(t *testing.T, script string) (k *Kernel, run func(string) string) {
	t.Helper()
	run = isolate(t, script)
	k, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(k.Close)
	k.Adopt()
	return k, run
}

func TestARouteThatFailsIsNamedAndHoldsUpNoOther(t *testing.T) {
	const table, count = 77, 5*routeBatch + 3
	k, run := alone(t, "ip link add air up type veth peer far; ip link set far up; ip address add 10.0.1.1 dev air")
	route := func(i uint32, source string) Route {
		to := Host(addr.Add(netip.MustParseAddr("10.9.0.0"), i))
		return Route{Table: table, To: to, Kind: Via, Device: "air", Next: netip.MustParseAddr("fe80::2"), Source: netip.MustParseAddr(source)}
	}
	installed := func() int {
		return strings.Count(run("ip route show table all"), "via inet6 fe80::2 dev air table 77 proto 79 src 10.0.1.1")
	}
	for i := range uint32(count) {
		k.SetRoute(route(i, "10.0.1.1"))
	}
	k.SetRoute(route(7, "10.0.1.2")) // an address that the machine lacks
	if err := k.Apply(); err == nil || !strings.Contains(err.Error(), "10.9.0.7/32") || installed() != count-1 {
		t.Fatalf("%d of %d routes are in, and the error is %v", installed(), count, err)
	}
	for i := range uint32(count) {
		k.DeleteRoute(table, route(i, "10.0.1.1").To)
	}
	if err := k.Apply(); err != nil || installed() > 0 {
		t.Errorf("%d routes are left, and the error is %v", installed(), err)
	}
}

func TestASetThatPacketsFillKeepsItsBound(t *testing.T) {
	k, run := alone(t, "true")
	id := nft.TableID{Family: nftables.TableFamilyIPv4, Name: "smesh_test"}
	for _, name := range []string{"first", "second"} { // the second layout keeps the set
		k.SetTable(nft.Table{TableID: id, Lasting: true, Sets: []nftables.Set{
			{Name: "seen", KeyType: nftables.TypeIPAddr, Dynamic: true, HasTimeout: true, Timeout: time.Minute, Size: 300},
		}, Chains: []nft.Chain{{Name: name, Rules: []nft.Rule{nft.Note("seen", nft.Src)}}}})
		if err := k.Apply(); err != nil {
			t.Fatal(err)
		}
		if rules := run("nft list ruleset"); !strings.Contains(rules, "size 300") {
			t.Errorf("the %s layout gives\n%s", name, rules)
		}
	}
}

func TestANewLayoutLeavesTheOtherTablesAlone(t *testing.T) {
	k, run := alone(t, "nft add table ip smesh_leftover")
	table := func(name, chain string) nft.Table {
		return nft.Table{
			TableID: nft.TableID{Family: nftables.TableFamilyIPv4, Name: name}, Chains: []nft.Chain{{Name: chain}},
			Sets: []nftables.Set{{Name: "seen", KeyType: nftables.TypeIPAddr, Dynamic: true}, {Name: "wanted", KeyType: nftables.TypeIPAddr}},
		}
	}
	steady, changing := table("smesh_steady", "first"), table("smesh_changing", "first").TableID
	expect := func(when string, present []string, absent ...string) {
		t.Helper()
		if err := k.Apply(); err != nil {
			t.Fatal(err)
		}
		rules := run("nft list ruleset")
		has := func(word string) bool { return strings.Contains(rules, word) }
		if slices.ContainsFunc(absent, has) || slices.ContainsFunc(present, func(word string) bool { return !has(word) }) {
			t.Errorf("%s, want %v and not %v in\n%s", when, present, absent, rules)
		}
	}
	k.SetTable(steady)
	k.SetTable(table(changing.Name, "first"))
	expect("at the start", []string{steady.Name, changing.Name}, "smesh_leftover")

	run("nft add element ip smesh_steady seen {10.9.9.9}")
	k.SetTable(table(changing.Name, "second"))
	k.SetElement(steady.TableID, "wanted", []byte{10, 1, 1, 1}, nil)
	k.SetElement(changing, "wanted", []byte{10, 2, 2, 2}, nil)
	expect("after a change", []string{"chain second", "10.9.9.9", "10.1.1.1", "10.2.2.2"})

	k.DeleteTable(changing)
	expect("after a deletion", []string{"10.9.9.9"}, changing.Name)

	run("nft flush ruleset")
	k.SetElement(steady.TableID, "wanted", []byte{10, 3, 3, 3}, nil)
	expect("after a flush", []string{"10.1.1.1", "10.3.3.3"})
}
