// Package store keeps small files of state. Each names its format, carries a
// checksum, is readable by its owner alone, and is replaced atomically.
package store

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Format is the version of every file that this release writes.
const Format = 1

// ErrDamaged marks a file that exists but cannot be used. It must not be
// overwritten: it may be the only copy of a key.
var ErrDamaged = errors.New("damaged")

type envelope struct {
	Format int             `json:"format"`
	SHA256 string          `json:"sha256"`
	Data   json.RawMessage `json:"data"`
}

func checksum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// Load reads a file. The error for a missing one wraps fs.ErrNotExist.
func Load[T any](path string) (T, error) {
	raw, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		return *new(T), err
	}
	v, err := decode[T](raw)
	if err != nil {
		return v, fmt.Errorf("%s %w", path, err)
	}
	return v, nil
}

// LoadOrZero is Load for a file that need not exist.
func LoadOrZero[T any](path string) (T, error) {
	v, err := Load[T](path)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return v, err
}

func decode[T any](raw []byte) (v T, err error) {
	var e envelope
	err = json.Unmarshal(raw, &e)
	switch {
	case err != nil:
	case e.Format > Format:
		return v, fmt.Errorf("has format %d, and this release reads up to %d: upgrade SMesh", e.Format, Format)
	case e.Format < 1 || e.SHA256 != checksum(e.Data):
		err = errors.New("its checksum does not match")
	default:
		err = json.Unmarshal(e.Data, &v)
	}
	if err != nil {
		return v, fmt.Errorf("is %w (%w): restore it from a backup, or move it away to start afresh", ErrDamaged, err)
	}
	return v, nil
}

// Save replaces a file, so that a crash at any point leaves the old content or
// the new. It creates the directory when missing.
func Save[T any](path string, v T) error {
	data, err := json.Marshal(v)
	if err == nil {
		data, err = json.Marshal(envelope{Format, checksum(data), data})
	}
	if err == nil {
		err = Replace(path, append(data, '\n'))
	}
	if err != nil {
		return fmt.Errorf("save %s: %w", path, err)
	}
	return nil
}

// Replace is Save for a file of any content.
func Replace(path string, content []byte) error {
	path = filepath.Clean(path)
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	// One fixed name, so that crashes do not fill the flash with leftovers.
	next := path + ".new"
	_ = os.Remove(next)
	file, err := os.OpenFile(next, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(next, path)
	}
	if err != nil {
		_ = os.Remove(next)
		return err
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
