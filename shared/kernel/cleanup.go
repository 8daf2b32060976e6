package kernel

import (
	"errors"
	"io/fs"
	"os"
)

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
	if k.nft.connect() == nil { // otherwise there is no nftables to clean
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
