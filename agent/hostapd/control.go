// Package hostapd speaks to this router's access points: over their control sockets,
// and in the frames with which they pass 802.11r keys.
package hostapd

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"net"
	"slices"
	"strings"
	"time"

	"smesh/agent/roaming"
	"smesh/shared/addr"
	"smesh/shared/wire"
)

// answerTime allows for a slow router that is busy with SAE.
const answerTime = 3 * time.Second

// AccessPoint is a connection to one, and what it said of itself when that was made.
type AccessPoint struct {
	wire.AccessPoint
	// Steers says that it has 802.11v.
	Steers bool

	conn *net.UnixConn
	// err ends the conversation, since a late answer would be taken for the next one's.
	err     error
	hexSSID string
	named   []roaming.Report
}

// Dial connects to a control socket. The result must be closed.
func Dial(path string) (*AccessPoint, error) {
	// An abstract address needs no file that hostapd's user may write to.
	conn, err := net.DialUnix("unixgram", &net.UnixAddr{Name: "@smesh-" + rand.Text()}, &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	a := &AccessPoint{conn: conn}
	config := a.ask("GET_CONFIG")
	if a.BSSID.UnmarshalText([]byte(field(config, "bssid"))) != nil && a.err == nil {
		a.err = fmt.Errorf("%s names no BSSID", path)
	}
	a.SSID = crc32.ChecksumIEEE([]byte(field(config, "ssid")))
	a.Steers = !strings.HasPrefix(a.ask("BSS_TM_REQ "+addr.MAC{}.String()), "UNKNOWN")
	a.readNeighbours(strings.Contains(field(config, "key_mgmt"), "FT-"))
	if a.err != nil {
		return nil, a.Close()
	}
	return a, nil
}

// Close returns what went wrong since Dial.
func (a *AccessPoint) Close() error {
	_ = a.conn.Close()
	return a.err
}

func (a *AccessPoint) ask(command string) string {
	if a.err != nil {
		return ""
	}
	_ = a.conn.SetDeadline(time.Now().Add(answerTime))
	answer, size := make([]byte, 4096), 0
	if _, a.err = a.conn.Write([]byte(command)); a.err == nil {
		size, a.err = a.conn.Read(answer)
	}
	return string(answer[:max(size, 0)])
}

// field returns the value of an answer's line `name=value`.
func field(answer, name string) string {
	_, rest, _ := strings.Cut("\n"+answer, "\n"+name+"=")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// readNeighbours also finds the access point's own report, which hostapd keeps among them.
func (a *AccessPoint) readNeighbours(fast bool) {
	for line := range strings.Lines(a.ask("SHOW_NEIGHBOR")) {
		fields := strings.ReplaceAll(line, " ", "\n")
		body, _ := hex.DecodeString(field(fields, "nr"))
		switch report := roaming.Report(body); {
		case !report.Valid():
		case report.BSSID() != a.BSSID:
			a.named = append(a.named, report)
		default:
			if a.Report, a.hexSSID = report, field(fields, "ssid"); fast {
				report.MarkFast()
			}
		}
	}
}

// SetNeighbours replaces those that the access point names to its clients.
func (a *AccessPoint) SetNeighbours(wanted []roaming.Report) {
	for _, r := range a.named {
		if !holds(wanted, r) {
			a.ask("REMOVE_NEIGHBOR " + r.BSSID().String())
		}
	}
	for _, r := range slices.Backward(wanted) { // it names the newest first
		if !holds(a.named, r) {
			a.ask(fmt.Sprintf("SET_NEIGHBOR %s ssid=%s nr=%x", r.BSSID(), a.hexSSID, []byte(r)))
		}
	}
}

func holds(reports []roaming.Report, r roaming.Report) bool {
	return slices.ContainsFunc(reports, func(other roaming.Report) bool { return bytes.Equal(other, r) })
}

// AskToMove reports whether the request was sent. It threatens no disassociation, and
// spares a station that has not declared 802.11v.
func (a *AccessPoint) AskToMove(r roaming.Request) bool {
	const transitionByte, transitionBit = 2, 1 << 3
	capabilities, _ := hex.DecodeString(field(a.ask("STA "+r.Station.String()), "ext_capab"))
	if !a.Steers || len(capabilities) <= transitionByte || capabilities[transitionByte]&transitionBit == 0 {
		return false
	}
	// All have the same preference, as only the station knows which it hears best.
	const preference = "0301ff"
	command := "BSS_TM_REQ " + r.Station.String() + " pref=1 abridged=1 valid_int=200"
	for _, to := range r.To {
		command += fmt.Sprintf(" neighbor=%s,%d,%d,%d,%d,%s", to.BSSID(), to.Info(), to.Class(), to.Channel(), to.PHY(), preference)
	}
	return a.ask(command) == "OK\n"
}
