package config

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unicode"

	"smesh/shared/addr"
)

var boolean = kind[bool]{"true or false", func(text string) (bool, bool) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, true
	case "false", "no", "off", "0":
		return false, true
	}
	return false, false
}, strconv.FormatBool}

var (
	nodeName = printable("a name of 1 to 63 bytes", 63)
	ssid     = printable("a network name of 1 to 32 bytes", 32)
)

var path = kind[string]{"a path", func(text string) (string, bool) {
	return filepath.Clean(text), isPrintable(text, 4095)
}, quote}

var interfaceName = kind[string]{"an interface name of at most 15 characters", func(text string) (string, bool) {
	return text, isPrintable(text, 15) && !strings.ContainsAny(text, " /:,") && text != "." && text != ".."
}, quote}

func isPrintable(text string, longest int) bool {
	// The two joiners are part of emoji and of ordinary Persian.
	unprintable := func(r rune) bool { return !unicode.IsPrint(r) && !unicode.Is(unicode.Join_Control, r) }
	return text != "" && len(text) <= longest && !strings.ContainsFunc(text, unprintable)
}

func printable(expects string, longest int) kind[string] {
	return kind[string]{expects, func(text string) (string, bool) { return text, isPrintable(text, longest) }, quote}
}

// optional lets a string be "", which turns off what it names.
func optional(k kind[string]) kind[string] {
	return kind[string]{k.expects, func(text string) (string, bool) {
		if text == "" {
			return "", true
		}
		return k.parse(text)
	}, k.format}
}

func word[T ~string](v T) string { return string(v) }

func levelName(level slog.Level) string { return strings.ToLower(level.String()) }

func choice[T comparable](name func(T) string, options ...T) kind[T] {
	names := make([]string, len(options))
	for i, option := range options {
		names[i] = name(option)
	}
	return kind[T]{series(names, "or"), func(text string) (none T, _ bool) {
		for i, name := range names {
			if strings.EqualFold(text, name) {
				return options[i], true
			}
		}
		return none, false
	}, name}
}

func whole[T int | uint16](least, most T) kind[T] {
	return kind[T]{fmt.Sprintf("a whole number from %d to %d", least, most), func(text string) (T, bool) {
		n, err := strconv.ParseInt(text, 10, 32)
		return T(n), err == nil && n >= int64(least) && n <= int64(most)
	}, func(n T) string { return strconv.Itoa(int(n)) }}
}

func fraction(least, most float64) kind[float64] {
	return kind[float64]{fmt.Sprintf("a number from %g to %g", least, most), func(text string) (float64, bool) {
		f, err := strconv.ParseFloat(text, 64)
		return f, err == nil && f >= least && f <= most
	}, func(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }}
}

func duration(least, most time.Duration) kind[time.Duration] {
	expects := fmt.Sprintf("a duration from %s to %s, with its unit (ms, s, m or h)", formatDuration(least), formatDuration(most))
	return kind[time.Duration]{expects, func(text string) (time.Duration, bool) {
		// "30 s" and "1h 30m" are clear, but "1 5s" must not become 15s.
		var joined string
		for _, part := range strings.Fields(strings.ToLower(text)) {
			if joined != "" && !unicode.IsLetter(rune(joined[len(joined)-1])) && !unicode.IsLetter(rune(part[0])) {
				return 0, false
			}
			joined += part
		}
		d, err := time.ParseDuration(joined)
		return d, err == nil && d >= least && d <= most
	}, formatDuration}
}

// formatDuration writes 30m, not 30m0s.
func formatDuration(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

var hostAddress = kind[netip.Addr]{"an IPv4 address", func(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a, err == nil && a.Is4() && isUnicast(a)
}, netip.Addr.String}

var anyHostAddress = kind[netip.Addr]{"an IPv4 or IPv6 address", func(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a.Unmap(), err == nil && a.Zone() == "" && isUnicast(a)
}, func(a netip.Addr) string {
	if a.Is6() {
		return strconv.Quote(a.String())
	}
	return a.String()
}}

var meshPrefix6 = kind[Prefix6]{"auto, off, or an IPv6 network of length /32 to /60, like fd12:3456:789a::/48", func(text string) (Prefix6, bool) {
	if on, ok := boolean.parse(text); ok || strings.EqualFold(text, "auto") {
		return Prefix6{Off: ok && !on}, true
	}
	prefix, _ := netip.ParsePrefix(text)
	_, err := addr.Plan{}.WithIPv6(prefix)
	return Prefix6{Network: prefix}, err == nil
}, func(p Prefix6) string {
	switch {
	case p.Off:
		return `"off"`
	case p.Network.IsValid():
		return strconv.Quote(p.Network.String())
	}
	return "auto"
}}

var meshPrefix = kind[netip.Prefix]{"an IPv4 network of length /8 to /15, like 10.0.0.0/8", func(text string) (netip.Prefix, bool) {
	prefix, _ := netip.ParsePrefix(text)
	_, err := addr.NewPlan(prefix)
	return prefix, err == nil && prefix.Addr().IsGlobalUnicast()
}, netip.Prefix.String}

var network = kind[netip.Prefix]{"an address, or a network like 192.168.1.0/24 or fd00:1::/64", func(text string) (netip.Prefix, bool) {
	if host, err := netip.ParseAddr(text); err == nil {
		text += "/" + strconv.Itoa(host.BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	return prefix, err == nil && !prefix.Addr().Is4In6() && prefix == prefix.Masked()
}, func(p netip.Prefix) string {
	return addr.Pick(addr.FamilyOf(p.Addr()), p.String(), strconv.Quote(p.String()))
}}

var resolver = kind[netip.AddrPort]{"an address or address:port", func(text string) (netip.AddrPort, bool) {
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.AddrPortFrom(a, 53), isUnicast(a)
	}
	server, err := netip.ParseAddrPort(text)
	return server, err == nil && isUnicast(server.Addr()) && server.Port() != 0
}, formatAddrPort}

var listenAddress = kind[netip.AddrPort]{"address:port, or off", func(text string) (netip.AddrPort, bool) {
	if on, ok := boolean.parse(text); ok && !on {
		return netip.AddrPort{}, true
	}
	if port, ok := strings.CutPrefix(strings.ToLower(text), "localhost:"); ok {
		text = "127.0.0.1:" + port
	} else if strings.HasPrefix(text, ":") {
		text = "0.0.0.0" + text
	}
	listen, err := netip.ParseAddrPort(text)
	return listen, err == nil && listen.Port() != 0
}, formatAddrPort}

var peer = kind[Peer]{"a host or host:port", func(text string) (Peer, bool) {
	p := Peer{Host: strings.ToLower(text), Port: DefaultUplinkPort}
	if host, port, err := net.SplitHostPort(p.Host); err == nil {
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil || n == 0 {
			return p, false
		}
		p = Peer{Host: host, Port: uint16(n)}
	}
	if a, err := netip.ParseAddr(strings.Trim(p.Host, "[]")); err == nil {
		return Peer{Host: a.String(), Port: p.Port}, isUnicast(a)
	}
	return p, isHostName(p.Host)
}, func(p Peer) string { return strconv.Quote(net.JoinHostPort(p.Host, strconv.Itoa(int(p.Port)))) }}

var stationMAC = kind[addr.MAC]{"a device's MAC address, like 02:00:5e:10:00:01", func(text string) (mac addr.MAC, _ bool) {
	err := mac.UnmarshalText([]byte(text))
	return mac, err == nil && mac.IsStation()
}, func(mac addr.MAC) string { return strconv.Quote(mac.String()) }}

func isUnicast(a netip.Addr) bool {
	return a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast()
}

func formatAddrPort(a netip.AddrPort) string {
	if !a.IsValid() {
		return `"off"`
	}
	return strconv.Quote(a.String())
}

// isHostName refuses a last label of digits alone: that is a mistyped address.
func isHostName(host string) bool {
	labels := strings.Split(strings.TrimSuffix(host, "."), ".")
	for _, label := range labels {
		if label == "" || len(label) > 63 || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return len(host) <= 254 && strings.Trim(labels[len(labels)-1], "0123456789") != ""
}
