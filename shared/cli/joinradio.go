package cli

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"smesh/shared/config"
	"smesh/shared/node/host"
	"smesh/shared/radio"
	"smesh/shared/radio/search"
)

// joinWait is how long `join` asks on the token's channel before it scans.
const joinWait = 2 * time.Second

// joinLinks readies the backbone for `join`: its links get an address, and its radio looks for the mesh.
type joinLinks struct {
	env     *Env
	keeper  radio.Keeper
	address netip.Addr
	// answered is set once the token's gateway has been heard from.
	answered atomic.Bool
	restore  []func()
	reported []string
}

// during calls ask while the radio searches. If ask succeeds, the radio stays where it is.
func (j *joinLinks) during(ctx context.Context, s config.Settings, ask func() error) (err error) {
	j.keeper = radio.Keeper{Settings: s, Mesh: j, Log: slog.New(slog.DiscardHandler), Wait: joinWait}
	ctx, cancel := context.WithCancel(ctx)
	var searching sync.WaitGroup
	defer func() {
		cancel()
		searching.Wait()
		for _, restore := range slices.Backward(j.restore) {
			restore()
		}
		if err != nil && s.Backbone.Interface != "" {
			err = errors.Join(err, radio.Stop(context.WithoutCancel(ctx), s))
		}
	}()
	if err := j.lendAddresses(); err != nil {
		return err
	}
	switch {
	case s.Backbone.Interface == "":
	case s.Backbone.Key == "":
		j.env.Note("%s is left as it is, as neither the token nor the settings hold the backbone's key", s.Backbone.Interface)
	default:
		searching.Go(func() { j.keeper.Run(ctx) })
	}
	return ask()
}

func (j *joinLinks) lendAddresses() error {
	restore, err := host.LendLinkLocal(j.keeper.Settings.Mesh.Interfaces, j.address)
	j.restore = append(j.restore, restore)
	return err
}

func (j *joinLinks) Reach() search.Reach { return search.Reach{Gateway: j.answered.Load()} }
func (j *joinLinks) Retuned()            { j.Report("", j.lendAddresses(), "") }
func (j *joinLinks) Count(string)        {}

// Report tells of each fault once, and of none after the answer.
func (j *joinLinks) Report(_ string, err error, _ string) {
	if err != nil && !slices.Contains(j.reported, err.Error()) && !j.answered.Load() {
		j.reported = append(j.reported, err.Error())
		j.env.Note("%v", err)
	}
}
