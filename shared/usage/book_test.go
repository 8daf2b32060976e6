package usage

import (
	"math"
	"testing"
	"time"

	"smesh/shared/addr"
	"smesh/shared/wire"
)

var (
	start = time.Unix(1e9, 0)
	phone = addr.MAC{2, 1}
)

func newBook(counter uint64) *book { return &book{Counter: counter, Accounts: map[addr.MAC]*account{}} }

func leased(addr.MAC) bool { return true }

func TestPartsAddUpThroughRoamsRepeatsAndAReboot(t *testing.T) {
	gateway, west, east, rebooted := newBook(1), newBook(3), newBook(5), newBook(7)
	var reports []wire.Usage
	for _, router := range []*book{west, east, west, rebooted} {
		router.add(phone, Bytes{news, 2 * news})
		router.tick(start, leased)
		reports = append(reports, router.report(0, true))
		router.merge(elsewhere, gateway.take(router.report(0, true)).Tallies)
	}
	for _, late := range reports {
		gateway.take(late)
	}
	if want := (Bytes{4 * news, 8 * news}); gateway.total(phone) != want || rebooted.total(phone) != want {
		t.Errorf("the gateway has %v and the last router %v, want %v", gateway.total(phone), rebooted.total(phone), want)
	}
}

func TestATrickleIsToldSeldomAndSilenceNever(t *testing.T) {
	router := newBook(3)
	for at := time.Duration(0); at < 2*time.Minute; at += tickEvery {
		if at <= 5*lazyEvery {
			router.add(phone, Bytes{Up: 100})
		}
		router.tick(start.Add(at), leased)
	}
	if router.version != 6 {
		t.Errorf("it was told %d times, want 6", router.version)
	}
}

func TestAnArrivalIsToldOnlyToTheGatewayThatIsAsked(t *testing.T) {
	router := newBook(3)
	router.add(phone, Bytes{})
	router.tick(start, leased)
	if asked, other := router.report(0, true), router.report(0, false); len(asked.Tallies) != 1 || len(other.Tallies) != 0 {
		t.Errorf("the one is told %v, and the others %v", asked, other)
	}
}

func TestManyClientsComeInMessagesThatFit(t *testing.T) {
	gateway, router := newBook(1), newBook(math.MaxUint64)
	for i := range 100 {
		router.add(addr.MAC{2, byte(i)}, Bytes{1 << 60, 1 << 60})
	}
	router.tick(start, leased)
	for report := router.report(0, true); len(report.Tallies) > 0; report = router.report(gateway.take(report).Version, true) {
		if size := len(wire.Encode(report)); size > wire.MaxPayload {
			t.Fatalf("a report has %d bytes", size)
		}
	}
	if len(gateway.Accounts) != 100 {
		t.Errorf("the gateway knows %d clients, want 100", len(gateway.Accounts))
	}
}

func TestAnAccountOutlastsItsLeaseOnlyForAWhile(t *testing.T) {
	router, gone := newBook(3), func(addr.MAC) bool { return false }
	router.add(phone, Bytes{Up: 1})
	router.tick(start, gone)
	if router.tick(start.Add(memory), gone); router.total(phone).Up != 1 {
		t.Error("it was closed early")
	}
	if router.tick(start.Add(memory+tickEvery), gone); len(router.Accounts) > 0 {
		t.Error("it was never closed")
	}
}
