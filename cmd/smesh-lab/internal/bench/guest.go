package bench

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"smesh/cmd/smesh-lab/internal/guest"
	"smesh/cmd/smesh-lab/internal/lab"
	"smesh/cmd/smesh-lab/internal/report"
	"smesh/shared/linkstate/medium"
)

const (
	// guestHops is set in a guest, to the name of its profile.
	guestHops = "SMESH_GUEST_HOPS"
	// guestReport precedes the guest's report, as JSON, in its output.
	guestReport = "report of the guest: "
)

// InGuest makes a benchmark run under Debian's kernel in QEMU, by running this
// program there with the same benchmark's name.
func InGuest(measure func(*Run) error) func(*Run) error {
	return InGuests([]medium.Profile{{}}, measure)
}

// InGuests runs a guest for each profile of Run.Hops, all at once since a guest
// uses one core, and joins their tables.
func InGuests(profiles []medium.Profile, measure func(*Run) error) func(*Run) error {
	return func(r *Run) error {
		if hops := os.Getenv(guestHops); hops != "" {
			for _, p := range profiles {
				if !p.Ideal() {
					r.media.hops = append(r.media.hops, p.Name)
				}
			}
			return r.asGuest(hops, measure)
		}
		parts := make([]report.Report, len(profiles))
		if err := Together(len(parts), func(i int) error { return r.startGuest(profiles[i], &parts[i]) }); err != nil {
			return err
		}
		r.report = parts[0]
		for _, part := range parts[1:] {
			r.report.Checks = slices.Compact(append(r.report.Checks, part.Checks...))
			for i, section := range part.Sections {
				whole := &r.report.Sections[i]
				whole.Table.Rows, whole.Plots = append(whole.Table.Rows, section.Table.Rows...), append(whole.Plots, section.Plots...)
			}
		}
		return nil
	}
}

func (r *Run) asGuest(hops string, measure func(*Run) error) (err error) {
	if r.Hops, err = medium.Named(hops); err != nil {
		return err
	}
	if err := errors.Join(measure(r), r.verdict()); err != nil {
		return err
	}
	fmt.Fprint(r.Out, guestReport)
	return json.NewEncoder(r.Out).Encode(r.report)
}

func (r *Run) startGuest(hops medium.Profile, into *report.Report) error {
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
		Env:      []string{guestHops + "=" + hops.String(), "SMESH_BIN=" + guest.Bin},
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
	return json.NewDecoder(bytes.NewReader(result)).Decode(into)
}
