package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// pkg is one package file.
type pkg struct {
	file string
	data []byte
}

// each calls add for every package of a format, in the order of their names.
func (f feed) each(format string, add func(pkg) error) error {
	entries, err := os.ReadDir(f.packages)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != "."+format {
			continue
		}
		data, err := os.ReadFile(filepath.Join(f.packages, entry.Name()))
		if err == nil {
			err = add(pkg{entry.Name(), data})
		}
		if err != nil {
			return fmt.Errorf("%s: %w", entry.Name(), err)
		}
	}
	return nil
}

// stanza is a package's entry in the index of apt or opkg, which differ in their word for the checksum.
func (p pkg) stanza(control []byte, checksum string) []byte {
	return fmt.Appendf(nil, "%s\nFilename: %s\nSize: %d\n%s: %x\n\n", bytes.TrimSpace(control), p.file, len(p.data), checksum, sha256.Sum256(p.data))
}

// member returns one file of a gzipped tar.
func member(archive []byte, name string) ([]byte, error) {
	plain, err := gzip.NewReader(bytes.NewReader(archive))
	if err != nil {
		return nil, err
	}
	for files := tar.NewReader(plain); ; {
		header, err := files.Next()
		if err != nil {
			return nil, fmt.Errorf("find %s: %w", name, err)
		}
		if path.Clean(header.Name) == name {
			return io.ReadAll(files)
		}
	}
}

// values returns what follows prefix, in the lines that start with it.
func values(text []byte, prefix string) string {
	var found []string
	for line := range strings.Lines(string(text)) {
		if value, ok := strings.CutPrefix(line, prefix); ok {
			found = append(found, strings.TrimSpace(value))
		}
	}
	return strings.Join(found, " ")
}

func compress(data []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(data) // a buffer takes everything
	_ = w.Close()
	return out.Bytes()
}
