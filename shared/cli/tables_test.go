package cli

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode"

	"smesh/shared/addr"
	"smesh/shared/node/control"
)

const hostile = "<b>\"a'\x1b[2J\r\n\u009b\u202e\x7f$(id)"

func (n *site) serve() *control.Server {
	listener, err := control.Listen(n.dir)
	if err != nil {
		n.Fatal(err)
	}
	n.Cleanup(func() { _ = listener.Close() })
	server := new(control.Server)
	go server.Serve(listener)
	return server
}

func answer[T any](s *control.Server, command control.Command, result T) {
	control.Handle(s, command, func(control.None) (T, error) { return result, nil })
}

func TestClientsAreAligned(t *testing.T) {
	n := newSite(t)
	answer(n.serve(), control.CommandClients, []control.Client{
		{Name: "電話", MAC: addr.MAC{2, 5: 2}, Address: netip.MustParseAddr("10.100.0.9"), Router: "r2", Members: []string{"r1", "r2"}, Quality: new(87), Network: "guest", BytesDown: 1_250_000_000, BytesUp: 999_990, Prefix6: netip.MustParsePrefix("fd00:1:2:3::/64")},
		{MAC: addr.MAC{2, 5: 1}, Address: netip.MustParseAddr("10.2.0.1")},
	})
	const want = `NAME  ADDRESS     MAC                ROUTER       QUALITY  PREFIX6          NETWORK  DOWN    UP
-     10.2.0.1    02:00:00:00:00:01  away         -        -                -        0 B     0 B
電話  10.100.0.9  02:00:00:00:00:02  r2 (and r1)  87       fd00:1:2:3::/64  guest    1.2 GB  1.0 MB
`
	if got, _ := n.want(0, "clients"); got != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
}

func TestHostileNamesNeverActOnATerminal(t *testing.T) {
	n := newSite(t)
	s := n.serve()
	answer(s, control.CommandStatus, control.Status{Name: hostile, Nodes: []control.Node{{Name: hostile}}, Warnings: []control.Warning{{Text: hostile}}})
	answer(s, control.CommandClients, []control.Client{{Name: hostile}})
	answer(s, control.CommandRoutes, []control.Route{{Node: hostile}})
	answer(s, control.CommandFlows, []control.Flow{{Owner: hostile}})
	answer(s, control.CommandEvents, []control.Event{{Seq: 1, ClientName: hostile}})
	for _, name := range []string{"status", "nodes", "clients", "routes", "flows", "events"} {
		table, _ := n.want(0, name)
		n.contains(table, `<b>"a'\x1b[2J\r\n\u009b\u202e\x7f$(id)`)
		text, _ := n.want(0, name, "--json")
		if strings.ContainsFunc(table+text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
			t.Errorf("%s printed %q", name, table+text)
		}
	}
	var clients []control.Client
	text, _ := n.want(0, "clients", "--json")
	if err := json.Unmarshal([]byte(text), &clients); err != nil || clients[0].Name != hostile {
		t.Errorf("the JSON changed the name: %v\n%s", err, text)
	}
}

func TestAnEmptyListIsNotNull(t *testing.T) {
	n := newSite(t)
	answer[[]control.Flow](n.serve(), control.CommandFlows, nil)
	n.set("misspelt: since the daemon started")
	if got, _ := n.want(0, "flows", "--json"); got != "[]\n" {
		t.Errorf("got %q", got)
	}
}

func TestFollowShowsEachEventOnceAcrossARestart(t *testing.T) {
	n := newSite(t)
	var mu sync.Mutex
	var log []control.Event
	happen := func(seq uint64, reason string) {
		mu.Lock()
		defer mu.Unlock()
		log = append(log[:seq-1], control.Event{Seq: seq, Time: time.Now(), Kind: control.EventHandoff, Reason: reason, DurationMS: 42})
	}
	control.Handle(n.serve(), control.CommandEvents, func(r control.EventsRequest) ([]control.Event, error) {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(log[min(int(r.After), len(log)):]), nil
	})
	table, lines := n.start("events", "--follow"), n.start("events", "--follow", "--json")
	reasons := []string{"first", "second", "after-restart"}
	for i, reason := range reasons {
		happen(uint64(i%2+1), reason)
		n.await(&table.out, "42 ms    "+reason)
		n.await(&lines.out, reason)
	}
	table.cancel()
	lines.cancel()
	if table.wait() != 0 || lines.wait() != 0 || strings.Count(table.out.String(), "\n") != 4 || strings.Count(lines.out.String(), "\n") != 3 {
		t.Errorf("got:\n%s%s", &table.out, &lines.out)
	}
}
