package radio

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/genetlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
)

// Departures calls left for each station that iface, a radio or a bridge of
// radios, no longer lists on any radio. It blocks, and returns nil when ctx ends.
//
// A station that roams to another router does not say goodbye, so its
// departure comes only when hostapd gives up on it, minutes later.
func (r *Radio) Departures(ctx context.Context, iface string, left func(addr.MAC)) error {
	events, err := r.subscribe()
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

func (r *Radio) subscribe() (*genetlink.Conn, error) {
	i := slices.IndexFunc(r.family.Groups, func(g genetlink.MulticastGroup) bool {
		return g.Name == unix.NL80211_MULTICAST_GROUP_MLME
	})
	if i < 0 {
		return nil, errors.New("nl80211 has no mlme group")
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
