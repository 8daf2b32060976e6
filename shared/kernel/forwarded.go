package kernel

import (
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Forwarded counts the IPv4 packets that the kernel has routed on. Unlike the
// counters of interfaces, it can be read without the kernel's routing lock.
func Forwarded() (uint64, error) {
	text, err := os.ReadFile("/proc/thread-self/net/snmp")
	if err != nil {
		return 0, err
	}
	// The first line names the fields of the second.
	names, rest, _ := strings.Cut(string(text), "\n")
	at, values := slices.Index(strings.Fields(names), "ForwDatagrams"), strings.Fields(rest)
	if at < 0 || at >= len(values) {
		return 0, errors.New("the kernel does not count forwarded packets")
	}
	return strconv.ParseUint(values[at], 10, 64)
}
