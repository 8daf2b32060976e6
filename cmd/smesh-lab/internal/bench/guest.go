package bench

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"smesh/cmd/smesh-lab/internal/guest"
	"smesh/cmd/smesh-lab/internal/lab"
)

const (
	guestMarker = "SMESH_IN_GUEST"
	// guestReport precedes the guest's report, as JSON, in its output.
	guestReport = "report of the guest: "
)

// InGuest makes a benchmark run under Debian's kernel in QEMU, by running this
// program there with the same benchmark's name.
func InGuest(measure func(*Run) error) func(*Run) error {
	return func(r *Run) error {
		if os.Getenv(guestMarker) != "" {
			if err := errors.Join(measure(r), r.verdict()); err != nil {
				return err
			}
			fmt.Fprint(r.Out, guestReport)
			return json.NewEncoder(r.Out).Encode(r.report)
		}
		self, err := os.Executable()
		if err != nil {
			return err
		}
		bin, err := lab.BinDir()
		if err != nil {
			return err
		}
		var out bytes.Buffer
		status, err := guest.Run(r.Ctx, guest.Job{
			Command:  []string{self, "bench", r.name, fmt.Sprint("--short=", r.Short)},
			Env:      []string{guestMarker + "=1", "SMESH_BIN=" + guest.Bin},
			Programs: []string{filepath.Join(bin, "smesh-agent"), filepath.Join(bin, "smesh-gateway"), "ip", "nft", "ethtool", "batctl"},
			Packages: []string{"batctl"},
			Output:   &out,
		})
		if err != nil {
			return err
		}
		_, result, found := bytes.Cut(out.Bytes(), []byte(guestReport))
		if status != 0 || !found {
			return fmt.Errorf("in the guest, with status %d:\n%s", status, &out)
		}
		return json.NewDecoder(bytes.NewReader(result)).Decode(&r.report)
	}
}
