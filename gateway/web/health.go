package web

import (
	"fmt"
	"net/http"
	"slices"

	"smesh/shared/node/control"
	"smesh/shared/wire"
)

// healthHandler answers 200 while this gateway can take clients to the
// Internet, and 503 otherwise. Warnings are listed but do not fail it.
func healthHandler(source control.Source) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		status := source.Status()
		code, text := health(status)
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.WriteHeader(code)
		_, _ = fmt.Fprintln(w, text)
		for _, warning := range status.Warnings {
			_, _ = fmt.Fprintln(w, "warning:", control.Plain(warning.Text))
			_, _ = fmt.Fprintln(w, "remedy:", control.Plain(warning.Remedy))
		}
	}
}

func health(status control.Status) (code int, text string) {
	if !status.Ready {
		return http.StatusServiceUnavailable, "starting: still learning the mesh"
	}
	if status.Gateway == "" && slices.ContainsFunc(status.Warnings, func(w control.Warning) bool { return w.Name == control.WarningNoExit }) {
		return http.StatusServiceUnavailable, "no exit: clients may not leave from this gateway's address"
	}
	for _, node := range status.Nodes {
		switch u := node.Uplink; {
		case node.ID != status.ID || u == nil:
		case u.Healthy:
			return http.StatusOK, "ok"
		case u.Fault != "" && u.Fault != wire.FaultUplink.String():
			return http.StatusServiceUnavailable, u.Fault + " failing: clients do not get through this gateway"
		}
	}
	return http.StatusServiceUnavailable, "uplink down: this gateway only relays"
}
