package bench

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"smesh/shared/cli"
)

// machine says what the figures were measured on.
func machine() string {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // left blank if unknown
	load, _ := os.ReadFile("/proc/loadavg")
	lastMinute, _, _ := strings.Cut(string(load), " ")
	return fmt.Sprintf("SMesh %s on %d cores of %s, Linux %s, %s. Load at the start: %s.", cli.Version,
		runtime.NumCPU(), procField("/proc/cpuinfo", "model name"), strings.TrimSpace(string(release)), runtime.Version(), lastMinute)
}

// procField returns the first value of a key in a file of "key: value" lines.
func procField(path, key string) string {
	text, _ := os.ReadFile(path) // a missing file has no such key
	for line := range strings.Lines(string(text)) {
		if name, value, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == key {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
