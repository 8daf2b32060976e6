package config

import (
	"net"
	"net/netip"
	"strconv"
	"strings"

	"smesh/shared/addr"
)

var hostAddress = kind[netip.Addr]{"an IPv4 address", func(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a, err == nil && a.Is4() && isUnicast(a)
}, netip.Addr.String}

var meshPrefix = kind[netip.Prefix]{"an IPv4 network of length /8 to /15, like 10.0.0.0/8", func(text string) (netip.Prefix, bool) {
	prefix, _ := netip.ParsePrefix(text)
	_, err := addr.NewPlan(prefix)
	return prefix, err == nil && prefix.Addr().IsGlobalUnicast()
}, netip.Prefix.String}

var network = kind[netip.Prefix]{"an IPv4 address, or a network like 192.168.1.0/24", func(text string) (netip.Prefix, bool) {
	if !strings.Contains(text, "/") {
		text += "/32"
	}
	prefix, err := netip.ParsePrefix(text)
	return prefix, err == nil && prefix.Addr().Is4() && prefix == prefix.Masked()
}, netip.Prefix.String}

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
	if a, err := netip.ParseAddr(p.Host); err == nil {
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
