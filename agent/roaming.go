package agent

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"smesh/agent/hostapd"
	"smesh/agent/roaming"
	"smesh/shared/addr"
	"smesh/shared/config"
	"smesh/shared/node"
	"smesh/shared/node/loop"
	"smesh/shared/radio"
	"smesh/shared/wire"
)

// accessPoints joins this router's hostapd to the roaming machine.
type accessPoints struct {
	*node.Node
	machine *roaming.Machine
	// keys belongs to the loop, and radio to the surveys. Both are opened once there is an access point.
	keys  *hostapd.KeySocket
	radio *radio.Radio
}

func startRoaming(n *node.Node) {
	if n.Settings.Access.Mode != config.Associated {
		return
	}
	a := &accessPoints{Node: n}
	a.machine = roaming.New(n.View(), a)
	n.OnChange(a.machine.Changed)
	n.Handle(wire.ChannelKeyFrames, func(_ time.Time, from addr.NodeID, frame []byte) { a.machine.Received(from, frame) })
	n.OnClose(func() {
		if a.keys != nil {
			a.keys.Close()
		}
	})
	go func() { // a stop does not wait for a hostapd that hangs
		for a.survey(); n.Sleep(roaming.SurveyInterval); {
			a.survey()
		}
		if a.radio != nil {
			_ = a.radio.Close()
		}
	}()
}

// survey assumes nothing of the last one, as hostapd may have been restarted since.
func (a *accessPoints) survey() {
	dir := radio.ControlDir(a.Settings.RunDir)
	sockets, _ := os.ReadDir(dir) // none, unless a hook runs hostapd
	var own []wire.AccessPoint
	var faults error
	var lacksReports, lacksSteering []string
	for _, socket := range sockets {
		name := socket.Name()
		if !loop.Ask(a, func(time.Time) bool { return a.serves(name) }) {
			continue
		}
		point, err := hostapd.Dial(filepath.Join(dir, name))
		if err == nil {
			own = append(own, point.AccessPoint)
			if point.Report == nil {
				lacksReports = append(lacksReports, name)
			}
			if !point.Steers {
				lacksSteering = append(lacksSteering, name)
			}
			a.advise(name, point)
			err = point.Close()
		}
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			faults = fmt.Errorf("hostapd on %s does not answer: %w", name, err)
		}
	}
	a.Report("hostapd", faults, "see its log; radio.hook restarts one that has died")
	a.warnOf("802.11k", lacksReports, "clients get no list of neighbours, as hostapd has no 802.11k on ",
		"use the packaged radio.hook, or set rrm_neighbor_report=1 (on OpenWrt ieee80211k)")
	a.warnOf("802.11v", lacksSteering, "clients with a weak signal are not asked to move, as hostapd has no 802.11v on ",
		"on OpenWrt replace wpad-basic with wpad-mesh or wpad; elsewhere build hostapd with CONFIG_WNM")
	a.Do(func(time.Time) { a.found(own) })
}

// serves reports whether a radio is an access interface, or in the bridge that is one.
func (a *accessPoints) serves(name string) bool {
	link, known := a.Kernel.Link(name)
	return known && slices.ContainsFunc(a.Settings.Access.Ports(), func(p config.Port) bool {
		port, ok := a.Kernel.Link(p.Interface)
		return ok && (port.Index == link.Index || port.Index == link.Master)
	})
}

func (a *accessPoints) advise(name string, point *hostapd.AccessPoint) {
	stations := a.stationsOf(name)
	advice := loop.Ask(a, func(now time.Time) *roaming.Advice {
		if !a.IsReady() {
			return nil
		}
		advice := a.machine.Advise(now, point.AccessPoint, stations)
		return &advice
	})
	if advice == nil {
		return
	}
	point.SetNeighbours(advice.Neighbours)
	for _, request := range advice.Requests {
		if point.AskToMove(request) {
			a.Count("clients_asked_to_move")
			a.Log.Info("asked a client with a weak signal to move", "client", request.Station)
		}
	}
}

func (a *accessPoints) stationsOf(name string) (stations []roaming.Station) {
	if a.radio == nil {
		if a.radio, _ = radio.Open(); a.radio == nil {
			return nil
		}
	}
	listed, _ := a.radio.Stations(name) // then nobody is asked to move
	for _, s := range listed {
		stations = append(stations, roaming.Station{MAC: s.MAC, Signal: s.Signal, Inactive: s.Inactive})
	}
	return stations
}

func (a *accessPoints) found(own []wire.AccessPoint) {
	a.machine.SetAccessPoints(own)
	var old []string
	for _, p := range a.View().Lacking(wire.FeatureRoaming) {
		if len(own) > 0 && p.Mode == wire.Associated {
			old = append(old, p.Name)
		}
	}
	a.warnOf("roaming", old, "these routers are in no list of neighbours, and keep 802.11r off for all but WPA2, as they pass no keys: ", "upgrade them")
	if len(own) > 0 && a.keys == nil {
		var err error
		a.keys, err = hostapd.OpenKeySocket(func(frame []byte) { a.Do(func(now time.Time) { a.machine.KeyFrame(now, frame) }) })
		a.Report("802.11r", err, "the access points' keys need a packet socket on lo")
	}
}

func (a *accessPoints) warnOf(warning string, names []string, text, remedy string) {
	if len(names) == 0 {
		a.Clear(warning)
	} else {
		a.Warn(warning, text+strings.Join(names, ", "), remedy)
	}
}

func (a *accessPoints) Deliver(frame []byte) {
	if a.keys != nil {
		a.Report("802.11r", a.keys.Send(frame), "the access points' keys need lo to be up")
	}
}
