package config

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unicode"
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
	last := len(names) - 1
	return kind[T]{strings.Join(names[:last], ", ") + " or " + names[last], func(text string) (none T, _ bool) {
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
