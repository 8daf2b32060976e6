package cli

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/spf13/cobra"

	"smesh/shared/addr"
	"smesh/shared/node/control"
)

const pollInterval = 200 * time.Millisecond

// Events is the table of `events`.
var Events = Table[control.Event]{Header: []string{"TIME", "EVENT", "CLIENT", "FROM", "TO", "TOOK", "REASON"}, Row: eventRow}

// eventWidths are where --follow starts; a longer cell widens its column for good.
var eventWidths = []int{19, 9, 17, 10, 10, 7, 0}

func (e *Env) eventsCommand() *cobra.Command {
	var follow bool
	cmd := command("events", "List recent handoffs and other events", `Each handoff comes with its reason and its duration. With --follow and --json,
each event is one line of JSON.`, func(ctx context.Context) error {
		events, err := Ask[[]control.Event](ctx, e, control.CommandEvents, control.EventsRequest{})
		switch {
		case err != nil:
			return err
		case follow:
			return e.follow(ctx, events)
		}
		return Events.Print(e, events)
	})
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing events as they happen")
	return e.OfferJSON(cmd)
}

func eventRow(ev control.Event) []string {
	client := ev.ClientName
	if ev.Client != (addr.MAC{}) {
		client = cmp.Or(client, ev.Client.String())
	}
	return []string{ev.Time.Local().Format("Jan _2 15:04:05.000"), string(ev.Kind), client,
		ev.From, ev.To, milliseconds(ev.DurationMS), ev.Reason}
}

// follow prints events until ctx ends, and outlasts restarts of the daemon.
func (e *Env) follow(ctx context.Context, events []control.Event) error {
	s, err := e.directories()
	if err != nil {
		return err
	}
	show, err := e.eventPrinter()
	if err != nil {
		return err
	}
	var last control.Event
	for connected := true; ; {
		for _, last = range events {
			if err := show(last); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pollInterval):
		}
		events, err = eventsSince(ctx, s.RunDir, last)
		if err != nil && connected && ctx.Err() == nil {
			e.Note("waiting for the daemon: %v", err)
		}
		connected = err == nil
		if len(events) > 0 && events[0].Seq > last.Seq+1 {
			e.Note("%d events were missed", events[0].Seq-last.Seq-1)
		}
	}
}

// eventsSince asks for last once more: a daemon that does not know it has
// restarted, and numbers its events afresh.
func eventsSince(ctx context.Context, runDir string, last control.Event) ([]control.Event, error) {
	since := func(after uint64) ([]control.Event, error) {
		return control.Call[[]control.Event](ctx, runDir, control.CommandEvents, control.EventsRequest{After: after})
	}
	if last.Seq == 0 {
		return since(0)
	}
	events, err := since(last.Seq - 1)
	if err != nil {
		return nil, err
	}
	if len(events) > 0 && events[0].Seq == last.Seq && events[0].Time.Equal(last.Time) {
		return events[1:], nil
	}
	return since(0)
}

func (e *Env) eventPrinter() (func(control.Event) error, error) {
	if e.JSON {
		return func(ev control.Event) error { return e.printJSON(ev, "") }, nil
	}
	widths := append([]int{}, eventWidths...)
	line := func(row []string) error {
		for i, cell := range row {
			widths[i] = max(widths[i], columns(control.Plain(cell)))
		}
		_, err := io.WriteString(e.Out, alignRow(row, widths))
		return err
	}
	return func(ev control.Event) error { return line(eventRow(ev)) }, line(Events.Header)
}
