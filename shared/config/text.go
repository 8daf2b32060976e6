package config

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
)

// maxFile leaves room for tens of thousands of fixed leases.
const maxFile = 4 << 20

var errTooLarge = errors.New("larger than 4 MiB")

// readFile returns errors without the path, as its callers give that.
func readFile(name string) ([]byte, error) {
	var data []byte
	file, err := os.Open(name)
	if err == nil {
		defer file.Close()
		data, err = io.ReadAll(io.LimitReader(file, maxFile+1))
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, pathErr.Err
	}
	if len(data) > maxFile {
		return nil, errTooLarge
	}
	return data, err
}

// textLines turns a file, however an editor saved it, into lines of UTF-8.
// Blank lines and comment lines come back empty, so nothing in them can upset
// a parser. A byte of a legacy code page becomes U+FFFD, which no value may hold.
func textLines(data []byte) []string {
	if order, ok := utf16Order(data); ok {
		// The decoder substitutes U+FFFD, and so does not fail.
		data, _ = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(data)
	}
	text := strings.ToValidUTF8(string(data), "\ufffd")
	text = strings.TrimRight(text, "\x00\x1a")
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\u00a0", " ").Replace(text)
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if content := strings.TrimSpace(line); content == "" || content[0] == '#' {
			line = ""
		}
		lines[i] = strings.TrimRight(line, " \t")
	}
	return lines
}

// utf16Order recognises UTF-16 by its mark, or else by the zero half of an
// ASCII first character.
func utf16Order(data []byte) (unicode.Endianness, bool) {
	switch {
	case len(data) < 2:
		return unicode.BigEndian, false
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		return unicode.LittleEndian, true
	default:
		return unicode.BigEndian, bytes.HasPrefix(data, []byte{0xfe, 0xff}) || data[0] == 0 && data[1] != 0
	}
}
