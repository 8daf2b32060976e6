package config

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"strings"
)

// ErrDamagedKey means that a key file can be read but holds no mesh key.
var ErrDamagedKey = errors.New("not a mesh key")

// ReadKey reads the mesh key, 32 bytes in base64. The error wraps
// fs.ErrNotExist when there is no such file, and never quotes the file.
func ReadKey(path string) (key [32]byte, err error) {
	data, err := readFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return key, fmt.Errorf("mesh.key_file %s: %w; copy the key there from another node, "+
			"enrol with `smesh-agent join TOKEN`, or start a new mesh with `smesh-gateway keygen`", path, err)
	case errors.Is(err, fs.ErrPermission):
		return key, fmt.Errorf("mesh.key_file %s: %w; run this as root", path, err)
	case err == nil:
		key, err = parseKey(data)
	}
	if err != nil {
		return key, fmt.Errorf("mesh.key_file %s: %w (%w); expected the 44 characters of base64 that "+
			"`smesh-gateway keygen` prints: copy the file again from another node", path, ErrDamagedKey, err)
	}
	return key, nil
}

func parseKey(data []byte) (key [32]byte, err error) {
	text := strings.Join(strings.Fields(strings.Join(textLines(data), "\n")), "")
	text = strings.TrimRight(strings.Trim(text, `"'`), "=")
	raw, err := base64.RawStdEncoding.DecodeString(text)
	switch {
	case text == "":
		return key, errors.New("it is empty")
	case err != nil:
		return key, errors.New("it is not base64")
	case len(raw) != len(key):
		return key, fmt.Errorf("it holds %d bytes, not %d", len(raw), len(key))
	}
	return [32]byte(raw), nil
}
