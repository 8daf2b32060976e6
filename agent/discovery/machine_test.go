package discovery

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"smesh/shared/linkstate/medium"
	"smesh/shared/linkstate/sim"
)

func finds(t *testing.T, d *device, when string, want ...string) {
	t.Helper()
	if got := d.list(); !slices.Equal(got, want) {
		t.Errorf("%s: the browser lists %q, want %q", when, got, want)
	}
}

func TestOnlyRoutersWithABrowserFetchAndAnIdleMeshIsSilent(t *testing.T) {
	w := newWorld(4, medium.Profile{})
	printer, browser := w.join(0, ""), w.join(2, "")
	printer.offer("Rm. 2.1", ipp, "\x03a=b")
	printer.offer("Shell", local("_ssh._tcp"), "")
	w.Run(time.Second)
	browser.browse(ipp)
	browser.browse(local("_ssh._tcp"))
	w.Run(time.Second)
	finds(t, browser, "at first", "Rm. 2.1")
	if got := browser.heard[question{local("box"), kindA}].data; got != string(printer.lease.Address.AsSlice()) {
		t.Errorf("the host is at %v, and not at its lease", []byte(got))
	}
	version := w.routers[0].Version()
	w.Run(10 * time.Minute)
	for i, want := range []int{1, 0, 1, 0} {
		if w.routers[i].sent != want {
			t.Errorf("router %d sent %d messages, want %d", i, w.routers[i].sent, want)
		}
	}
	if w.routers[0].Version() != version || browser.goodbyes > 0 {
		t.Error("a service that has not changed was announced again")
	}
	printer.mute = true
	w.Run(ttl + 2*time.Second)
	finds(t, browser, "after the printer fell silent")
}

func TestABrowserThatNeverAsksAgainFollowsEveryMove(t *testing.T) {
	w := newWorld(4, medium.Profile{})
	printer, browser := w.join(0, ""), w.join(2, "")
	browser.browse(ipp)
	w.Run(time.Minute)
	printer.offer("A", ipp, "")
	w.Run(time.Second)
	printer.move(w.routers[1])
	w.Run(2 * departure)
	browser.move(w.routers[3])
	w.Run(time.Second)
	printer.offer("B", ipp, "")
	w.Run(time.Second)
	if finds(t, browser, "after both moved", "A", "B"); browser.goodbyes > 0 {
		t.Error("a move made a service disappear")
	}
	printer.offers = printer.offers[4:]
	printer.say(message{response: true, answers: 1, records: []record{{question: question{ipp, kindPTR}, target: nameOf("a") + ipp}}})
	w.Run(time.Second)
	finds(t, browser, "after a goodbye", "B")
}

func TestServicesAreSeenOnlyWhereTheyCanBeReached(t *testing.T) {
	w := newWorld(2, medium.Profile{})
	staff, guest, screen, printer := w.join(0, ""), w.join(0, "guest"), w.join(0, "guest"), w.join(1, "")
	printer.offer("Office", ipp, "")
	screen.offer("Screen", ipp, "")
	staff.offer("Itself", ipp, "")
	guest.browse(ipp)
	staff.browse(ipp)
	guest.say(message{questions: []question{{nameOf("Office") + ipp, kindSRV}, {local("box"), kindA}, {allTypes, kindPTR}}})
	w.Run(time.Second)
	finds(t, staff, "staff", "Office", "Screen")
	if len(guest.heard) > 0 {
		t.Errorf("a guest is told %v", guest.heard)
	}
}

func TestALaterClientTakesNoName(t *testing.T) {
	w := newWorld(3, medium.Profile{})
	later, first, browser := w.join(0, ""), w.join(1, ""), w.join(2, "")
	first.offer("Office", ipp, "")
	browser.browse(ipp)
	w.Run(time.Second)
	later.offer("OFFICE", ipp, "")
	w.Run(time.Second)
	finds(t, browser, "with two of one name", "Office", withAddress("OFFICE", later.lease.Address))
	if got := browser.heard[question{local("box"), kindA}].data; got != string(first.lease.Address.AsSlice()) {
		t.Errorf("the first one's host name leads to %v", []byte(got))
	}
}

func TestALargeCatalogueCrossesASlowLinkThatStalls(t *testing.T) {
	w := newWorld(2, medium.BusyWiFi)
	printer, browser := w.join(0, ""), w.join(1, "")
	text := strings.Repeat("\xff"+strings.Repeat("\xfe", 255), 5)
	for i := range maxOffers + 5 {
		printer.offer(fmt.Sprint(strings.Repeat("p", 60), i), ipp, text)
	}
	w.Run(3 * time.Second)
	browser.browse(ipp)
	w.Run(100 * time.Millisecond)
	sim.Stall(w.Nodes[0], w.Nodes[1], 2*time.Second)
	w.Run(15 * time.Second)
	for instance := range browser.found {
		if browser.heard[question{instance, kindTXT}].data != text {
			t.Errorf("%q has another text", instance)
		}
	}
	if len(browser.found) != maxOffers {
		t.Errorf("the browser lists %d services, want one client's share of %d", len(browser.found), maxOffers)
	}
}

func TestARestlessClientCostsTheFloodLittle(t *testing.T) {
	w := newWorld(2, medium.Profile{})
	d, before := w.join(0, ""), w.routers[0].Version()
	for i := range 6000 {
		d.offers = nil
		d.offer("A", ipp, fmt.Sprint("\x04", 1000+i))
		w.Run(10 * time.Millisecond)
	}
	if records := int(w.routers[0].Version() - before); records > publishBurst+int(time.Minute/publishEvery)+2 {
		t.Errorf("%d records in a minute", records)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(message{response: true, answers: 1, records: entry{instanceName: nameOf("a.b") + ipp, hostName: local("h")}.details()}.pack())
	f.Add([]byte("\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00\x00\x00\x01a\x00\x00\x01\x00\x01\x01b\xc0\x0c\x00\x01\x00\x01"))
	f.Add([]byte("\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\xc0\x0c\x00\x01\x00\x01"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		if m, ok := parse(packet); ok {
			if again, ok := parse(m.pack()); !ok || !slices.Equal(again.questions, m.questions) || !slices.Equal(again.records, m.records) {
				t.Errorf("%+v comes back as %+v", m, again)
			}
		}
	})
}
