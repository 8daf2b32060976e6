// Package radio sets Wi-Fi radios up through radio.hook, and asks them what they know:
// other radios of the backbone, the signal, rate and departure of stations, and the
// frames that a monitor interface overhears.
//
// It speaks nl80211 through genetlink, because mdlayher/wifi offers neither
// station events nor expected throughput.
package radio

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrNoWiFi means that the kernel has no nl80211, and so no radio.
var ErrNoWiFi = errors.New("the kernel has no Wi-Fi support (nl80211)")

// answerTime bounds a request, since a driver can hang in its firmware.
const answerTime = 5 * time.Second

// Radio is a connection to all the radios of a network namespace. It is safe
// for concurrent use.
type Radio struct {
	family genetlink.Family

	mu   sync.Mutex
	conn *genetlink.Conn // nil after a failed request, whose answer may still come
}

// Open connects to nl80211, or returns ErrNoWiFi.
func Open() (*Radio, error) {
	conn, err := genetlink.Dial(nil)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil, ErrNoWiFi
	}
	if err != nil {
		return nil, fmt.Errorf("open generic netlink: %w", err)
	}
	family, err := conn.GetFamily(unix.NL80211_GENL_NAME)
	if err != nil {
		_ = conn.Close()
		if errors.Is(err, os.ErrNotExist) {
			return nil, ErrNoWiFi
		}
		return nil, fmt.Errorf("look up nl80211: %w", err)
	}
	return &Radio{family: family, conn: conn}, nil
}

// Close ends the connection. Departures ends with its context instead.
func (r *Radio) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.conn == nil {
		return nil
	}
	return r.conn.Close()
}

// about begins the attributes of a request about one interface.
func about(index uint32) *netlink.AttributeEncoder {
	attrs := netlink.NewAttributeEncoder()
	attrs.Uint32(unix.NL80211_ATTR_IFINDEX, index)
	return attrs
}

// ask takes netlink.Dump for a list, and netlink.Acknowledge for an order.
func (r *Radio) ask(command uint8, flags netlink.HeaderFlags, encoder *netlink.AttributeEncoder) (messages []message, err error) {
	attrs, err := encoder.Encode()
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.conn == nil {
		if r.conn, err = genetlink.Dial(nil); err != nil {
			return nil, err
		}
	}
	_ = r.conn.SetDeadline(time.Now().Add(answerTime))
	request := genetlink.Message{Header: genetlink.Header{Command: command, Version: r.family.Version}, Data: attrs}
	answers, err := r.conn.Execute(request, r.family.ID, netlink.Request|flags)
	if err != nil {
		_ = r.conn.Close()
		r.conn = nil
	}
	if flags != netlink.Dump {
		return nil, err
	}
	messages = make([]message, len(answers))
	for i := 0; i < len(answers) && err == nil; i++ {
		messages[i], err = parseMessage(answers[i].Data)
	}
	return messages, err
}

// radiosOf returns the indexes of the radios that are iface or its ports. It
// asks anew each time, because hostapd re-creates interfaces when it reloads.
func (r *Radio) radiosOf(iface string) ([]uint32, error) {
	answers, err := r.ask(unix.NL80211_CMD_GET_INTERFACE, netlink.Dump, netlink.NewAttributeEncoder())
	if err != nil {
		return nil, fmt.Errorf("list the radios: %w", err)
	}
	if len(answers) == 0 {
		return nil, nil
	}
	link, err := rtnetlink.LinkByName(iface)
	if err != nil {
		return nil, fmt.Errorf("find the radios of %s: %w", iface, err)
	}
	own := link.Attrs().Index
	var radios []uint32
	for _, m := range answers {
		if int(m.index) == own {
			return []uint32{m.index}, nil
		}
		if link.Type() != "bridge" || m.index == 0 { // P2P devices have no index
			continue
		}
		if port, err := rtnetlink.LinkByIndex(int(m.index)); err == nil && port.Attrs().MasterIndex == own {
			radios = append(radios, m.index)
		}
	}
	return radios, nil
}
