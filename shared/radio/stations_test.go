package radio

import (
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

func stationAnswer(t testing.TB, expectedKbit uint32) []byte {
	t.Helper()
	attrs := netlink.NewAttributeEncoder()
	attrs.Uint32(unix.NL80211_ATTR_IFINDEX, 7)
	attrs.Bytes(unix.NL80211_ATTR_MAC, sender[:])
	attrs.Nested(unix.NL80211_ATTR_STA_INFO, func(info *netlink.AttributeEncoder) error {
		info.Uint32(unix.NL80211_STA_INFO_INACTIVE_TIME, 40)
		info.Int8(unix.NL80211_STA_INFO_SIGNAL, -67)
		if expectedKbit != 0 {
			info.Uint32(unix.NL80211_STA_INFO_EXPECTED_THROUGHPUT, expectedKbit)
		}
		info.Nested(unix.NL80211_STA_INFO_TX_BITRATE, func(rate *netlink.AttributeEncoder) error {
			rate.Uint32(unix.NL80211_RATE_INFO_BITRATE32, 540)
			return nil
		})
		return nil
	})
	b, err := attrs.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestRateIsExpectedThroughputElseTransmitRate(t *testing.T) {
	for expected, rate := range map[uint32]uint32{0: 54000, 21000: 21000} {
		got, err := parseMessage(stationAnswer(t, expected))
		want := message{index: 7, station: Station{MAC: sender, Signal: -67, RateKbit: rate, Inactive: 40 * time.Millisecond}}
		if err != nil || got != want {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestStationOnTwoRadiosIsListedOnceAndHasNotLeft(t *testing.T) {
	stale := Station{MAC: sender, Signal: -80, Inactive: time.Minute}
	fresh := Station{MAC: sender, Signal: -50}
	other := Station{MAC: addr.MAC{2}}
	before := freshest([]Station{stale, other, fresh})
	if !slices.Equal(before, []Station{other, fresh}) {
		t.Errorf("listed %+v", before)
	}
	if gone := missing(before, []Station{fresh}); !slices.Equal(gone, []addr.MAC{other.MAC}) {
		t.Errorf("departures %v, want only %v", gone, other.MAC)
	}
}

func FuzzParseMessage(f *testing.F) {
	f.Add(stationAnswer(f, 0))
	f.Add(stationAnswer(f, 21000))
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := parseMessage(b); err == nil && m.station.Inactive < 0 {
			t.Errorf("a station inactive for %v", m.station.Inactive)
		}
	})
}
