package radio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/sorted"
)

// Station is a client of an access point, or a peer on an ad hoc or 802.11s
// network.
type Station struct {
	MAC addr.MAC
	// Signal is that of the last frame in dBm, and 0 if the driver gives none.
	Signal int
	// RateKbit is the expected throughput toward the station, else the
	// transmit rate, else 0.
	RateKbit uint32
	// Inactive is the time since the last frame, and so the age of Signal.
	Inactive time.Duration
}

// Stations lists the stations of iface, which is a radio or a bridge of
// radios, in order of MAC. Any other interface has none.
func (r *Radio) Stations(iface string) ([]Station, error) {
	radios, err := r.radiosOf(iface)
	if err != nil {
		return nil, err
	}
	var stations []Station
	for _, index := range radios {
		answers, err := r.ask(unix.NL80211_CMD_GET_STATION, netlink.Dump, about(index))
		if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.EOPNOTSUPP) {
			continue // just deleted, or a driver that keeps no table
		}
		if err != nil {
			return nil, fmt.Errorf("list the stations of %s: %w", iface, err)
		}
		for _, m := range answers {
			stations = append(stations, m.station)
		}
	}
	return freshest(stations), nil
}

// freshest keeps one entry for each station: a radio goes on listing a
// station that has moved to its neighbour in the bridge.
func freshest(stations []Station) []Station {
	sorted.InPlace(stations, func(a, b Station) int {
		return cmp.Or(a.MAC.Compare(b.MAC), cmp.Compare(a.Inactive, b.Inactive))
	})
	return slices.CompactFunc(stations, func(a, b Station) bool { return a.MAC == b.MAC })
}

// message is what we read of any nl80211 answer or event.
type message struct {
	index   uint32
	station Station
	beacon  beacon
}

func parseMessage(data []byte) (message, error) {
	var m message
	attrs, err := netlink.NewAttributeDecoder(data)
	if err != nil {
		return m, err
	}
	for attrs.Next() {
		switch attrs.Type() {
		case unix.NL80211_ATTR_IFINDEX:
			m.index = attrs.Uint32()
		case unix.NL80211_ATTR_MAC:
			m.station.MAC, _ = addr.MACFrom(attrs.Bytes())
		case unix.NL80211_ATTR_STA_INFO:
			attrs.Nested(m.station.parseInfo)
		case unix.NL80211_ATTR_BSS:
			attrs.Nested(m.beacon.parse)
		}
	}
	return m, attrs.Err()
}

func (s *Station) parseInfo(info *netlink.AttributeDecoder) error {
	var expected, transmit uint32
	for info.Next() {
		switch info.Type() {
		case unix.NL80211_STA_INFO_INACTIVE_TIME:
			s.Inactive = time.Duration(info.Uint32()) * time.Millisecond
		case unix.NL80211_STA_INFO_SIGNAL:
			s.Signal = int(info.Int8())
		case unix.NL80211_STA_INFO_EXPECTED_THROUGHPUT:
			expected = info.Uint32()
		case unix.NL80211_STA_INFO_TX_BITRATE:
			info.Nested(func(rate *netlink.AttributeDecoder) error {
				for rate.Next() {
					if rate.Type() == unix.NL80211_RATE_INFO_BITRATE32 {
						transmit = rate.Uint32() * 100 // given in units of 100 kbit/s
					}
				}
				return nil
			})
		}
	}
	s.RateKbit = cmp.Or(expected, transmit)
	return nil
}

// Departures calls left for each station that iface, a radio or a bridge of
// radios, no longer lists on any radio. It blocks, and returns nil when ctx ends.
//
// A station that roams to another router does not say goodbye, so its
// departure comes only when hostapd gives up on it, minutes later.
func (r *Radio) Departures(ctx context.Context, iface string, left func(addr.MAC)) error {
	events, err := r.subscribe(unix.NL80211_MULTICAST_GROUP_MLME)
	if err != nil {
		return fmt.Errorf("subscribe to station events: %w", err)
	}
	defer events.Close()
	defer context.AfterFunc(ctx, func() { _ = events.Close() })()

	// Events only say when to look. Comparing lists also copes with events
	// that were lost, and with radios that left the bridge before theirs came.
	var before []Station
	for {
		now, err := r.Stations(iface)
		if err != nil {
			return err
		}
		for _, mac := range missing(before, now) {
			left(mac)
		}
		before = now
		if err := awaitStationEvent(events); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return fmt.Errorf("read station events: %w", err)
		}
	}
}

func (r *Radio) subscribe(group string) (*genetlink.Conn, error) {
	i := slices.IndexFunc(r.family.Groups, func(g genetlink.MulticastGroup) bool { return g.Name == group })
	if i < 0 {
		return nil, fmt.Errorf("nl80211 has no %s group", group)
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	if err := conn.JoinGroup(r.family.Groups[i].ID); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func awaitStationEvent(events *genetlink.Conn) error {
	for {
		messages, _, err := events.Receive()
		if errors.Is(err, unix.ENOBUFS) {
			return nil
		}
		if err != nil {
			return err
		}
		for _, m := range messages {
			if c := m.Header.Command; c == unix.NL80211_CMD_NEW_STATION || c == unix.NL80211_CMD_DEL_STATION {
				return nil
			}
		}
	}
}

// missing returns the stations of before that are not in now, which is sorted.
func missing(before, now []Station) []addr.MAC {
	var gone []addr.MAC
	for _, s := range before {
		if _, ok := slices.BinarySearchFunc(now, s.MAC, func(s Station, mac addr.MAC) int { return s.MAC.Compare(mac) }); !ok {
			gone = append(gone, s.MAC)
		}
	}
	return gone
}
