package addr

import "strings"

// HostName is one label of DNS: letters in lower case, digits and hyphens.
type HostName string

// HostNameOf makes one of what a device calls itself: "Ada's Phone.lan" becomes ada-s-phone. It may be empty.
func HostNameOf(host string) HostName {
	host, _, _ = strings.Cut(host, ".")
	words := strings.FieldsFunc(host, func(r rune) bool { return (r < '0' || r > '9') && (r|0x20 < 'a' || r|0x20 > 'z') })
	return HostName(strings.ToLower(strings.Join(words, "-")))
}
