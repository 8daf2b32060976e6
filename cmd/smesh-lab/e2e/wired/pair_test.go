// Package wired_test checks the links between gateways with the real daemons,
// across lines that are far, full, stalled or narrow.
//
// SMESH_WEST_BIN or SMESH_EAST_BIN gives that gateway the programs of another
// directory, such as an earlier release's.
package wired_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/labtest"
	"smesh/cmd/smesh-lab/internal/meter"
	"smesh/cmd/smesh-lab/internal/scenario"
	"smesh/shared/linkstate/medium"
	"smesh/shared/node/control"
)

const patience = labtest.Patience

var must = labtest.Must

// pair is two islands of one gateway each. The phone starts at west.
type pair struct {
	*lab.Lab
	t          *testing.T
	west, east *lab.Node
	phone      *lab.Client
}

func line(roundTrip time.Duration) scenario.Uplink {
	return scenario.Uplink{Profile: medium.Profile{RoundTrip: roundTrip}}
}

func build(t *testing.T, west, east scenario.Uplink, more ...scenario.Node) *pair {
	t.Helper()
	l := labtest.Build(t, scenario.Scenario{
		Nodes:   append([]scenario.Node{{Name: "west", Uplink: &west}, {Name: "east", At: scenario.Point{1000, 0}, Uplink: &east}}, more...),
		Clients: []scenario.Client{{Name: "phone"}},
	})
	return &pair{l, t, l.Node("west"), l.Node("east"), l.Client("phone")}
}

func otherBin(n *lab.Node) string { return os.Getenv("SMESH_" + strings.ToUpper(n.Name) + "_BIN") }

func (p *pair) start(nodes ...*lab.Node) {
	for _, n := range nodes {
		p.Bin = otherBin(n)
		n.Start()
	}
}

// serve starts all, and returns once the phone is online at west.
func (p *pair) serve() *pair {
	p.t.Helper()
	p.start(p.Nodes...)
	must(p.t, p.Start())
	must(p.t, p.phone.AwaitGateway(patience, p.west))
	return p
}

// roamedCall is owned by west and served by east, so it crosses their link.
func (p *pair) roamedCall(options meter.CallOptions) *meter.Call {
	p.t.Helper()
	call := labtest.Call(p.t, p.phone, p.Far, options)
	p.roam(p.east)
	must(p.t, labtest.AwaitCall(p.Lab, call))
	return call
}

func (p *pair) roam(to *lab.Node) {
	p.t.Helper()
	p.phone.Roam(to, lab.Roam{})
	must(p.t, p.phone.AwaitRouter(patience, to))
}

// awaitLink returns how long it took until each lists the other.
func (p *pair) awaitLink() time.Duration {
	p.t.Helper()
	began := time.Now()
	must(p.t, p.AwaitMesh(patience, p.west, p.east))
	return time.Since(began).Round(time.Millisecond)
}

// awaitWarning waits until the node has a warning with all the words, or has none.
func (p *pair) awaitWarning(n *lab.Node, want bool, words ...string) {
	p.t.Helper()
	must(p.t, p.Await(2*patience, func() error {
		status, err := n.Status()
		shown := slices.ContainsFunc(status.Warnings, func(w control.Warning) bool {
			return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(w.Text+w.Remedy, word) })
		})
		if shown != want {
			err = errors.Join(err, fmt.Errorf("%s has the warnings %v; one with %q is wanted: %v", n.Name, status.Warnings, words, want))
		}
		return err
	}))
}

// count has the Internet count the packets that match, and returns the reading.
func (p *pair) count(name, match string) func() int {
	p.t.Helper()
	p.filter(name, match+" counter name seen")
	return func() int {
		packets, err := p.Internet.Counter(name, "seen")
		must(p.t, err)
		return packets
	}
}

// filter gives the Internet a rule for what it forwards.
func (p *pair) filter(name, rule string) (lift func()) {
	p.t.Helper()
	must(p.t, p.Internet.Nft(fmt.Sprintf("table inet %s {\ncounter seen {}\nchain forward {\ntype filter hook forward priority 0;\n%s\n}\n}", name, rule)))
	return func() { must(p.t, p.Internet.Nft("delete table inet "+name)) }
}

// handshakes counts WireGuard's first messages.
func (p *pair) handshakes() func() int {
	return p.count("handshakes", "udp length 156 @th,64,32 0x01000000")
}
