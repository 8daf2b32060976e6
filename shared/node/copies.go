package node

import (
	"path/filepath"
	"sync"
	"time"

	"smesh/shared/store"
	"smesh/shared/wire"
)

// copies are the files in the run directory that spare a restart from relearning. A damaged one counts as none.
type copies struct {
	// records are this node's own, so that with no neighbour it still keeps its address and leases.
	records runCopy
	// files are the directory's, so that the clients' routes stay in place.
	files               runCopy
	nextAt, nextFilesAt time.Time
}

type runCopy struct {
	revision uint64
	writing  sync.Mutex
}

func recordsPath(runDir string) string { return filepath.Join(runDir, "records.json") }
func filesPath(runDir string) string   { return filepath.Join(runDir, "directory.json") }

func loadRecords(runDir string) []wire.Delta {
	deltas, _ := store.Load[[]wire.Delta](recordsPath(runDir))
	return deltas
}

func loadFiles(runDir string) (files []wire.ClientFile) {
	all, _ := store.Load[[][]byte](filesPath(runDir))
	for _, raw := range all {
		if f, err := wire.Decode[wire.ClientFile](raw); err == nil {
			files = append(files, f)
		}
	}
	return files
}

// saveCopies has run write what has changed. The more the node lags, and the more files the directory has, the longer it pauses.
func (n *Node) saveCopies(now time.Time, run func(write func())) {
	c, runDir := &n.copies, n.Settings.RunDir
	save := func(f *runCopy, write func() error) {
		run(func() {
			defer f.writing.Unlock()
			if err := write(); err != nil {
				n.Log.Warn("a restart will have to relearn from the neighbours", "error", err)
			}
		})
	}
	if now.Before(c.nextAt) {
		return
	}
	c.nextAt = now.Add(4 * n.View().Lag())
	if n.machine.Started() && c.records.begin(uint64(n.machine.Version())) {
		deltas := n.machine.Own(0)
		save(&c.records, func() error { return store.Save(recordsPath(runDir), deltas) })
	}
	if !now.Before(c.nextFilesAt) && c.files.begin(n.directory.Revision()) {
		files := n.directory.Files()
		c.nextFilesAt = now.Add(time.Duration(len(files)) * time.Millisecond)
		save(&c.files, func() error {
			all := make([][]byte, len(files))
			for i, f := range files {
				all[i] = wire.Encode(f)
			}
			return store.Save(filesPath(runDir), all)
		})
	}
}

// saveLastCopies is for the end of a run, when no write is under way.
func (n *Node) saveLastCopies() {
	n.copies.nextAt = time.Time{}
	n.saveCopies(n.copies.nextFilesAt, func(write func()) { write() })
}

// begin starts a write, unless nothing has changed or one is under way.
func (c *runCopy) begin(revision uint64) bool {
	if c.revision == revision || !c.writing.TryLock() {
		return false
	}
	c.revision = revision
	return true
}
