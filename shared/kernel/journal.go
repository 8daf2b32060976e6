package kernel

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"smesh/shared/store"
)

// journal lists the changes that bear no mark of ours in the kernel.
type journal struct {
	// Switches holds the values from before we changed them.
	Switches  map[Switch]string `json:"switches"`
	Addresses []Address         `json:"addresses"`
	// Ports are the indexes of the bridge ports that we have isolated.
	Ports []int `json:"ports,omitempty"`

	path    string
	changed bool
}

func openJournal(runDir string) (*journal, error) {
	path := filepath.Join(runDir, "kernel.json")
	j, err := store.LoadOrZero[journal](path)
	if err != nil {
		return nil, err
	}
	if j.path = path; j.Switches == nil {
		j.Switches = map[Switch]string{}
	}
	return &j, nil
}

func (j *journal) save() error {
	if !j.changed {
		return nil
	}
	err := store.Save(j.path, j)
	j.changed = err != nil
	return err
}

// rename follows an interface, which takes our changes along to its new name.
func (j *journal) rename(from, to string) {
	if from == "" {
		return
	}
	for s, old := range maps.Clone(j.Switches) {
		if moved := Switch(strings.Replace(string(s), "/"+from+"/", "/"+to+"/", 1)); moved != s {
			delete(j.Switches, s)
			j.Switches[moved], j.changed = old, true
		}
	}
	for i, a := range j.Addresses {
		if a.Device == from {
			j.Addresses[i].Device, j.changed = to, true
		}
	}
}

// Cleanup removes all that any run has installed, and restores the switches.
func Cleanup(runDir string) error {
	k, err := Open(runDir)
	if err != nil {
		return err
	}
	defer k.Close()
	// With nothing wanted, all that is ours is a leftover.
	k.Adopt()
	errs := []error{k.Apply()}
	if k.nft.rebuild = true; k.nft.connect() == nil { // otherwise there is no nftables to clean
		errs = append(errs, wrap(except(k.nft.commit(k.nft.queueTables), errors.ErrUnsupported), "delete the nftables tables"))
	}
	for _, name := range []string{WireDevice, WireGuardDevice, TunnelDevice} {
		errs = append(errs, k.deleteDevice(name))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return except(os.Remove(k.journal.path), fs.ErrNotExist)
}
