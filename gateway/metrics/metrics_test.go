package metrics

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"smesh/shared/addr"
	"smesh/shared/node/control"
)

// forgetful is a node that remembers only its last two events.
type forgetful struct {
	status  control.Status
	clients []control.Client

	mu     sync.Mutex
	events []control.Event
}

func (f *forgetful) Status() control.Status    { return f.status }
func (f *forgetful) Clients() []control.Client { return f.clients }

func (f *forgetful) Events(after uint64) []control.Event {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.events[max(int(after), len(f.events)-2):])
}

func (f *forgetful) handoff(ms float64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.events = append(f.events, control.Event{Seq: uint64(len(f.events) + 1), Kind: control.EventHandoff, DurationMS: ms})
}

func expect(t *testing.T, handler http.Handler, lines ...string) {
	t.Helper()
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	body := response.Body.String()
	if problems, err := promlint.New(strings.NewReader(body)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("Prometheus would object: %v %v", err, problems)
	}
	for _, line := range lines {
		if !strings.Contains(body, "\n"+line+"\n") {
			t.Fatalf("no line %s in:\n%s", line, body)
		}
	}
}

func TestFiguresCoverTheWholeMesh(t *testing.T) {
	node := &forgetful{
		status: control.Status{
			Ready:    true,
			Counters: map[string]uint64{"malformed": 3},
			Warnings: []control.Warning{{Name: "mtu"}, {Name: "mtu"}},
			Nodes: []control.Node{
				{
					Name: "gw", ID: 1, Role: "gateway", Uplink: &control.Uplink{Healthy: true, DelayMS: 20, DownKbit: 800, IPv6: &control.UplinkIPv6{}},
					Links: []control.Link{{To: "OpenWrt", ToID: 2, Cost: 4000}, {To: "OpenWrt", ToID: 2, Cost: 2000}},
				},
				{Name: "OpenWrt", ID: 2, Role: "router", Clients: 1},
				{Name: "OpenWrt", ID: 3, Role: "router"},
			},
		},
		clients: []control.Client{
			{Name: "<b>\"}\n\x1b[0m\xff", MAC: addr.MAC{2}, Address: netip.MustParseAddr("10.1.0.1"), Router: "OpenWrt", Network: "guest", BytesDown: 7000},
			{MAC: addr.MAC{4}},
		},
	}
	expect(t, Handler(t.Context(), node),
		`smesh_ready 1`,
		`smesh_warning{name="mtu"} 2`,
		`smesh_daemon_total{name="malformed"} 3`,
		`smesh_nodes{role="router"} 2`,
		`smesh_nodes{role="relay"} 0`,
		`smesh_node_clients{id="0000000000000002",node="OpenWrt"} 1`,
		`smesh_node_clients{id="0000000000000003",node="OpenWrt"} 0`,
		`smesh_links{medium="wireless"} 2`,
		`smesh_link_cost_seconds{id="0000000000000001",medium="wireless",node="gw",to="OpenWrt",to_id="0000000000000002"} 0.002`,
		`smesh_uplink_healthy{id="0000000000000001",node="gw"} 1`,
		`smesh_uplink_ipv6_healthy{id="0000000000000001",node="gw"} 0`,
		`smesh_uplink_queue_delay_seconds{id="0000000000000001",node="gw"} 0.02`,
		`smesh_uplink_bytes_per_second{direction="down",id="0000000000000001",node="gw"} 100000`,
		`smesh_clients{state="away"} 1`,
		`smesh_network_clients{network="guest"} 1`,
		`smesh_client_bytes_total{direction="down",mac="02:00:00:00:00:00",network="guest"} 7000`,
		`smesh_client_info{address="10.1.0.1",mac="02:00:00:00:00:00",name="<b>\"}\\n\\x1b[0m\\xff"} 1`,
	)
}

func TestHandoffsBetweenScrapesAreCountedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := &forgetful{}
		handler := Handler(t.Context(), node)
		for _, ms := range []float64{2, 2, 2, 400, 400} {
			node.handoff(ms)
			time.Sleep(2 * time.Second)
		}
		for range 2 {
			expect(t, handler, `smesh_events_total{kind="handoff"} 5`, `smesh_events_missed_total 0`,
				`smesh_handoff_duration_seconds_bucket{le="0.0025"} 3`, `smesh_handoff_duration_seconds_bucket{le="0.5"} 5`)
		}
		synctest.Wait()
		for range 3 {
			node.handoff(1)
		}
		expect(t, handler, `smesh_events_total{kind="handoff"} 7`, `smesh_events_missed_total 1`)
	})
}
