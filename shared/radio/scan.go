package radio

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/radio/search"
)

// Elements of an 802.11s beacon.
const (
	elementMeshConfiguration = 113
	elementMeshID            = 114
	// The lowest bit of this byte of the configuration is "connected to mesh gate".
	formationInfo = 5
)

var errOffAir = errors.New("the interface is missing or down")

// Scan listens on some channels for the 802.11s radios of a name.
func (r *Radio) Scan(ctx context.Context, iface, name string, channels []config.Channel) ([]search.Sighting, error) {
	link, err := net.InterfaceByName(iface)
	if err != nil || link.Flags&net.FlagUp == 0 {
		return nil, fmt.Errorf("scan on %s: %w", iface, errOffAir)
	}
	answers, err := r.scan(ctx, uint32(link.Index), name, channels)
	if errors.Is(err, unix.EINVAL) { // it lacks these channels, or they are not allowed here
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("scan on %s: %w", iface, err)
	}
	var heard []search.Sighting
	for _, m := range answers {
		if at := slices.IndexFunc(channels, func(c config.Channel) bool { return c.MHz() == m.beacon.mhz }); at >= 0 && m.beacon.meshID == name {
			m.beacon.Channel = channels[at]
			heard = append(heard, m.beacon.Sighting)
		}
	}
	return heard, nil
}

func (r *Radio) scan(ctx context.Context, index uint32, name string, channels []config.Channel) ([]message, error) {
	events, err := r.subscribe(unix.NL80211_MULTICAST_GROUP_SCAN)
	if err != nil {
		return nil, err
	}
	defer events.Close()
	defer context.AfterFunc(ctx, func() { _ = events.Close() })()

	request := about(index)
	request.Uint32(unix.NL80211_ATTR_SCAN_FLAGS, unix.NL80211_SCAN_FLAG_FLUSH)
	// An 802.11s radio answers a probe that has an empty SSID, and its mesh ID.
	request.Bytes(unix.NL80211_ATTR_IE, append([]byte{elementMeshID, byte(len(name))}, name...))
	request.Nested(unix.NL80211_ATTR_SCAN_SSIDS, func(list *netlink.AttributeEncoder) error {
		list.Bytes(1, nil)
		return nil
	})
	request.Nested(unix.NL80211_ATTR_SCAN_FREQUENCIES, func(list *netlink.AttributeEncoder) error {
		for _, c := range channels {
			list.Uint32(uint16(c), uint32(c.MHz()))
		}
		return nil
	})
	if _, err := r.ask(unix.NL80211_CMD_TRIGGER_SCAN, netlink.Acknowledge, request); err != nil {
		return nil, err
	}
	_ = events.SetDeadline(time.Now().Add(answerTime))
	for {
		messages, _, err := events.Receive()
		if err != nil {
			return nil, err
		}
		for _, event := range messages {
			if m, _ := parseMessage(event.Data); m.index == index && event.Header.Command != unix.NL80211_CMD_TRIGGER_SCAN {
				return r.ask(unix.NL80211_CMD_GET_SCAN, netlink.Dump, about(index))
			}
		}
	}
}

// ClaimGateway makes the beacons of an 802.11s interface say whether a gateway is in reach.
func (r *Radio) ClaimGateway(iface string, inReach bool) error {
	link, err := net.InterfaceByName(iface)
	if err != nil {
		return err
	}
	var bit uint8
	if inReach {
		bit = 1
	}
	request := about(uint32(link.Index))
	request.Nested(unix.NL80211_ATTR_MESH_CONFIG, func(mesh *netlink.AttributeEncoder) error {
		mesh.Uint8(unix.NL80211_MESHCONF_CONNECTED_TO_GATE, bit)
		return nil
	})
	_, err = r.ask(unix.NL80211_CMD_SET_MESH_CONFIG, netlink.Acknowledge, request)
	return err
}

// beacon is what we read of one result of a scan.
type beacon struct {
	search.Sighting
	mhz    int
	meshID string
}

func (b *beacon) parse(attrs *netlink.AttributeDecoder) error {
	for attrs.Next() {
		switch attrs.Type() {
		case unix.NL80211_BSS_BSSID:
			b.Radio, _ = addr.MACFrom(attrs.Bytes())
		case unix.NL80211_BSS_FREQUENCY:
			b.mhz = int(attrs.Uint32())
		case unix.NL80211_BSS_SIGNAL_MBM:
			b.Signal = int(attrs.Int32()) / 100
		case unix.NL80211_BSS_INFORMATION_ELEMENTS:
			b.parseElements(attrs.Bytes())
		}
	}
	return nil
}

func (b *beacon) parseElements(rest []byte) {
	for len(rest) >= 2 && len(rest) >= 2+int(rest[1]) {
		id, body := rest[0], rest[2:2+int(rest[1])]
		switch rest = rest[2+len(body):]; {
		case id == elementMeshID:
			b.meshID = string(body)
		case id == elementMeshConfiguration && len(body) > formationInfo:
			b.Gateway = body[formationInfo]&1 != 0
		}
	}
}
