// Feed turns a directory of packages into repositories for apt, opkg and apk,
// which any static web server can serve. `make packages` runs it.
//
//	feed new-key KEY           makes a signing key
//	feed check-key KEY         fails unless KEY is one
//	feed write DIRECTORY [KEY] writes DIRECTORY/feed
//
// SOURCE_DATE_EPOCH dates the indexes.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "feed:", err)
		os.Exit(1)
	}
}

func run(args []string) (err error) {
	switch {
	case len(args) == 2 && args[0] == "new-key":
		return newKey(args[1])
	case len(args) == 2 && args[0] == "check-key":
		_, err = readKey(args[1])
		return err
	case (len(args) == 2 || len(args) == 3) && args[0] == "write":
		f := feed{packages: args[1], date: time.Now()}
		if epoch, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64); err == nil {
			f.date = time.Unix(epoch, 0)
		}
		if len(args) == 3 {
			if f.key, err = readKey(args[2]); err != nil {
				return err
			}
		}
		return f.write()
	}
	return errors.New("usage: feed new-key KEY | check-key KEY | write DIRECTORY [KEY]")
}

// feed is the three repositories of one directory of packages.
type feed struct {
	packages string
	date     time.Time
	key      *key // nil leaves them unsigned
}

func (f feed) write() error {
	if err := os.RemoveAll(f.path("")); err != nil {
		return err
	}
	return errors.Join(f.writeApt(), f.writeOpkg(), f.writeApk())
}

func (f feed) path(name string) string { return filepath.Join(f.packages, "feed", name) }

// put writes files into one directory of the feed.
func (f feed) put(dir string, files map[string][]byte) error {
	err := os.MkdirAll(f.path(dir), 0o755)
	for name, data := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(f.path(dir), name), data, 0o644))
	}
	return err
}

// link gives a package a place in the feed, at no cost in space.
func (f feed) link(p pkg, dir, name string) error {
	if err := os.MkdirAll(f.path(dir), 0o755); err != nil {
		return err
	}
	return os.Link(filepath.Join(f.packages, p.file), filepath.Join(f.path(dir), name))
}
