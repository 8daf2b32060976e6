package web

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/node/control"
)

// fakeMesh is a control.Source that a test can change while it is served.
type fakeMesh struct {
	mu      sync.Mutex
	status  control.Status
	clients []control.Client
	events  []control.Event
}

func (m *fakeMesh) Status() control.Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	status := m.status
	status.Nodes = slices.Clone(status.Nodes)
	return status
}

func (m *fakeMesh) Clients() []control.Client {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.clients)
}

func (m *fakeMesh) Events(after uint64) []control.Event {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.events), func(e control.Event) bool { return e.Seq <= after })
}

func (m *fakeMesh) change(edit func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	edit()
}

// campus scatters nodes over a rough grid, links those that are close, and
// joins every two gateways by wire. The first node is the gateway that serves.
func campus(nodes, clients, handoffs int) *fakeMesh {
	random := rand.New(rand.NewPCG(1, 2))
	columns := int(math.Sqrt(float64(nodes) * 1.6))
	all, places := make([]control.Node, nodes), make([]complex128, nodes)
	for i := range all {
		places[i] = complex(float64(i%columns)+0.5*random.Float64(), float64(i/columns)+0.5*random.Float64())
		all[i] = control.Node{
			Name: fmt.Sprint("hall-", i), ID: addr.NodeID(random.Uint64()), Role: "router", Mode: "associated",
			Address: netip.AddrFrom4([4]byte{10, 0, 1, byte(i)}), Version: "1.0", Hops: i%columns + i/columns,
		}
		if i%19 == 0 || i == nodes-1 {
			all[i].Name, all[i].Role = fmt.Sprint("gw-", i), "gateway"
			all[i].Uplink = &control.Uplink{
				Address: netip.AddrFrom4([4]byte{198, 51, 100, byte(i + 1)}), Healthy: i != 38, Congested: i == 19,
				DownKbit: random.Uint32N(90000), UpKbit: random.Uint32N(9000), DelayMS: 3 * random.Float64(),
			}
		}
	}
	for i := range all {
		for j, far := range all {
			link := control.Link{To: far.Name, ToID: far.ID, Cost: 200 + random.Uint32N(900)}
			if d := places[i] - places[j]; i != j && math.Hypot(real(d), imag(d)) < 1.4 {
				all[i].Links = append(all[i].Links, link)
			}
			if link.Wired = true; i != j && all[i].Uplink != nil && far.Uplink != nil {
				all[i].Links = append(all[i].Links, link)
			}
		}
	}
	m := &fakeMesh{status: control.Status{Name: all[0].Name, ID: all[0].ID, Ready: true, UptimeSeconds: 600, Nodes: all}}
	for i := range clients {
		router := &all[random.IntN(nodes)]
		router.Clients++
		m.clients = append(m.clients, control.Client{
			Name: fmt.Sprint("phone-", i), MAC: addr.MAC{2, 0, 0, 0, byte(i >> 8), byte(i)}, Router: router.Name,
			Address: netip.AddrFrom4([4]byte{10, 7, byte(i >> 5), byte(i<<3 + 1)}), Quality: new(40 + random.IntN(60)),
			Network: []string{"default", "guest"}[i%2], BytesDown: uint64(i+1) * 2e6, BytesUp: uint64(i+1) * 3e3,
		})
	}
	for i := range handoffs {
		client := m.clients[i%clients]
		m.events = append(m.events, control.Event{
			Seq: uint64(i + 1), Time: time.Now().Add(-4 * time.Minute * time.Duration(handoffs-i) / time.Duration(handoffs)),
			Kind: control.EventHandoff, Client: client.MAC, ClientName: client.Name, From: all[i%nodes].Name, To: client.Router,
			Reason: "associated", DurationMS: 8 * math.Exp(random.NormFloat64()),
		})
	}
	return m
}

// serve returns the server's URL, and a function that stops it early.
func serve(t *testing.T, source control.Source) (url string, stop func()) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Serve(ctx, listener, source) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Serve: %v", err)
		}
	})
	t.Cleanup(stop)
	return "http://" + listener.Addr().String(), stop
}
