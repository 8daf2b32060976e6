package radio

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"time"

	"smesh/shared/config"
	"smesh/shared/radio/search"
	"smesh/shared/store"
)

const (
	restingStep = 500 * time.Millisecond
	activeStep  = 100 * time.Millisecond
)

// Mesh is what the keeper needs of a daemon, or of `join`. It is called from the keeper's goroutine.
type Mesh interface {
	Reach() search.Reach
	// Retuned says that the links on the backbone radio are gone, and that others may be there.
	Retuned()
	Count(counter string)
	Report(name string, err error, remedy string)
}

// Keeper keeps a node's radios as its settings want them, and the backbone's where the mesh is.
type Keeper struct {
	// Settings must hold the backbone's key.
	Settings config.Settings
	Roaming  Roaming
	Mesh     Mesh
	Log      *slog.Logger
	// Wait and Gateway are those of search.Config.
	Wait    time.Duration
	Gateway bool

	hook  hook
	radio *Radio
	tuned config.Channel
	// claimed is what the beacons say of a gateway, or nil if that is unknown.
	claimed *bool
}

// stay is the channel on which a node has found the mesh, and the home that it had then.
// It serves a restart of the daemon, which must not move the radio.
type stay struct {
	Home  config.Channel `json:"home"`
	Tuned config.Channel `json:"tuned"`
}

func stayPath(runDir string) string { return filepath.Join(runDir, "channel.json") }

// Remember has the next run with these settings begin on the present channel.
func (k *Keeper) Remember(s config.Settings) {
	if s.Backbone.Interface != "" && k.tuned != 0 {
		_ = store.Save(stayPath(s.RunDir), stay{s.Backbone.Home(), k.tuned}) // at worst it searches again
	}
}

// Run returns once ctx ends, and leaves the radios on.
func (k *Keeper) Run(ctx context.Context) {
	s := k.Settings
	k.hook = hook{settings: s, roaming: k.Roaming, log: k.Log, report: func(err error, remedy string) { k.Mesh.Report("radio", err, remedy) }}
	k.tuned = s.Backbone.Home()
	remembered, _ := store.Load[stay](stayPath(s.RunDir))
	if remembered.Home == k.tuned {
		k.tuned = remembered.Tuned
	}
	if k.hook.apply(ctx, k.tuned) {
		k.Mesh.Retuned()
	}
	if s.Backbone.Interface == "" {
		for !k.hook.dueAt.IsZero() && sleep(ctx, time.Until(k.hook.dueAt)) {
			k.hook.dueAt = time.Time{}
			k.hook.apply(ctx, k.tuned)
		}
		return
	}
	defer func() {
		if k.radio != nil {
			_ = k.radio.Close()
		}
	}()
	m := search.New(search.Config{
		Home: s.Backbone.Home(), Tuned: k.tuned, Wait: k.Wait, Gateway: k.Gateway,
		Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	})
	for pause := activeStep; sleep(ctx, pause); {
		k.step(ctx, m)
		if pause = activeStep; m.Resting() {
			pause = restingStep
			k.Mesh.Report("channel", k.awayFromHome(), "if this lasts, see that all nodes have the same backbone.channel, and that their radios can take it")
			if here := (stay{s.Backbone.Home(), k.tuned}); here != remembered {
				k.Remember(s)
				remembered = here
			}
		}
	}
}

func (k *Keeper) awayFromHome() error {
	if home := k.Settings.Backbone.Home(); k.tuned != home {
		return fmt.Errorf("the mesh was found on channel %d, and this node's settings say %d", k.tuned, home)
	}
	return nil
}

func (k *Keeper) step(ctx context.Context, m *search.Machine) {
	reach := k.Mesh.Reach()
	if ctx.Err() != nil { // and so reach says nothing
		return
	}
	switch action := m.Step(time.Now(), reach); {
	case action.Tune != 0:
		k.Log.Info("tuning the backbone, in search of the mesh", "channel", action.Tune)
		k.Mesh.Count("radio_tunings")
		k.tuned, k.claimed = action.Tune, nil
		k.hook.apply(ctx, k.tuned)
		k.Mesh.Retuned()
	case action.Scan != nil:
		k.Mesh.Count("radio_scans")
		heard, err := k.scan(ctx, action.Scan)
		if m.Heard(heard); errors.Is(err, errOffAir) {
			m.OffAir()
		}
		if ctx.Err() == nil {
			k.Mesh.Report("scan", err, "check that backbone.interface is an 802.11s radio, and that nothing else scans with it")
		}
	case m.Resting() && !k.hook.dueAt.IsZero() && time.Now().After(k.hook.dueAt):
		k.claimed = nil // the hook may have to start the radio anew
		k.hook.apply(ctx, k.tuned)
	case k.claimed == nil || *k.claimed != reach.Gateway:
		if reach.Gateway {
			k.Mesh.Report("scan", nil, "")
		}
		if k.open() == nil && k.radio.ClaimGateway(k.Settings.Backbone.Interface, reach.Gateway) == nil {
			k.claimed = &reach.Gateway
		}
	}
}

func (k *Keeper) scan(ctx context.Context, channels []config.Channel) ([]search.Sighting, error) {
	if err := k.open(); err != nil {
		return nil, err
	}
	return k.radio.Scan(ctx, k.Settings.Backbone.Interface, k.Settings.Backbone.Name, channels)
}

// open is tried each time, as the radio's driver may be loaded after the daemon starts.
func (k *Keeper) open() (err error) {
	if k.radio == nil {
		k.radio, err = Open()
	}
	return err
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
