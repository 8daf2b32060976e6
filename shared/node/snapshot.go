package node

import (
	"path/filepath"
	"sync"

	"smesh/shared/store"
	"smesh/shared/wire"
)

// snapshot keeps this node's records in the run directory, so that a node with
// no neighbour to relearn them from still keeps its address and leases.
type snapshot struct {
	version wire.Version
	writing sync.Mutex
}

func snapshotPath(runDir string) string { return filepath.Join(runDir, "records.json") }

// loadSnapshot treats a damaged file as none: it is only a copy.
func loadSnapshot(runDir string) []wire.Delta {
	deltas, _ := store.Load[[]wire.Delta](snapshotPath(runDir))
	return deltas
}

func (n *Node) saveSnapshot(wait bool) {
	s := &n.snapshot
	if wait {
		s.writing.Lock()
	} else if !s.writing.TryLock() {
		return
	}
	if !n.ready || s.version == n.machine.Version() {
		s.writing.Unlock()
		return
	}
	s.version = n.machine.Version()
	deltas := n.machine.Own(0)
	save := func() {
		defer s.writing.Unlock()
		if err := store.Save(snapshotPath(n.Settings.RunDir), deltas); err != nil {
			n.Log.Warn("a restart will have to relearn from the neighbours", "error", err)
		}
	}
	if wait {
		save()
	} else {
		go save()
	}
}
